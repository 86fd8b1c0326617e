"""Runs of `pair-product`: when it is chosen, its search, and what starts from it."""

import json
import re
from pathlib import Path

import pytest
import torch
import yaml

from tests.cli.test_resume import rows
from tests.cli.test_run import result
from torch_prime_sr import Lattice
from torch_prime_sr._cli.arguments import run_config
from torch_prime_sr._lattices import pairing
from torch_prime_sr._lattices.lattice import crystal_of
from torch_prime_sr._runs import search
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.stages import Stages
from torch_prime_sr.runs import load_run

SHORT = "--model pair-product --steps 3 --walkers 16 --eval-batches 2"
RING = f"heisenberg --lattice chain:8 --j2 0.3 {SHORT}"
pytestmark = pytest.mark.filterwarnings(
    "ignore:The walkers are not", "ignore:A few rare", "ignore:No theorem", "ignore:This Hamiltonian has positive"
)


def settings(folder):
    return yaml.safe_load(Path(folder, "config.yaml").read_text())


def problem(words):
    return run_config(words.split()).build(torch.device("cpu"))


@pytest.mark.parametrize(
    ("words", "model"),
    [
        ("heisenberg --lattice triangular:4x6", "pair-product"),
        ("heisenberg --lattice square:3x5", "pair-product"),
        ("heisenberg --lattice square:4x4 --j2 0.5", "projected-rbm"),
        ("heisenberg --lattice chain:24 --j2 0.4 --wavevector 1", "pair-product"),
        ("heisenberg --lattice chain:6 --cell 2", "pair-product"),
        ("hubbard --lattice chain:22", "pair-product"),
        ("heisenberg --lattice square:6x6", "pair-product"),
        ("heisenberg --lattice chain:26", "symmetric-rbm"),
        ("heisenberg --lattice triangular:4x6 --alpha 1", "rbm"),
        ("heisenberg --lattice triangular:4x6 --lr 0.02", "rbm"),
        ("hubbard --lattice chain:22 --width 8", "backflow"),
    ],
)
@pytest.mark.slow
def test_the_default_model(words, model):
    assert problem(words).config.model == model


def test_singlets_are_given_up_only_after_the_cell_and_the_filters_have_grown():
    space = problem("heisenberg --lattice chain:8 --j2 0.3 --model pair-product").search_space
    grown = space.larger(space.first_design())[-1]
    last = space.larger(grown)[-1]
    assert [(each["cell"], each["filters"], each["singlet"]) for each in (grown, last)] == [
        ([8], 8, True),
        ([8], 16, False),
    ]


@pytest.mark.parametrize(
    "words",
    ["chain:6 --cell 3 --wavevector 1/3", "square:6x2 --cell 3x1", "square:4x4 --antiperiodic false true"],
)
def test_mean_fields_are_tried_within_the_settings_that_are_given(words):
    found = problem(f"heisenberg --lattice {words}")
    first = next(found.search_space.candidates())
    assert (first.is_random, found.search_space.seconds(found.search_space.first_design(), 1) > 0) == (False, True)
    assert found.config.cell in (None, first.design["cell"])
    assert found.config.antiperiodic in (None, first.design["antiperiodic"])


def test_free_electrons_start_at_their_ground_state():
    found = problem("hubbard --lattice chain:6 --interaction 0 --model pair-product")
    hopping = found.hamiltonian.mean_field.matrix
    left, sizes, _ = torch.linalg.svd(pairing.mean_field_pairs(hopping, hopping, (3, 3)))
    assert float((left[:, :3].T @ hopping @ left[:, :3]).trace()) == pytest.approx(-4)
    assert sizes[3] < 0.01 * sizes[2]


@pytest.mark.parametrize("lattice", [Lattice.square(4), Lattice.square(3, 4)])
@pytest.mark.parametrize("flips", [(False, False), (True, False)])
def test_a_flux_threads_every_plaquette(lattice, flips):
    crystal = crystal_of(lattice)
    sites = torch.arange(lattice.n_sites).view(crystal.shape)
    corners = [sites.roll(shift, (0, 1)) for shift in ((0, 0), (1, 0), (1, 1), (0, 1))]
    for flux in (False, True):
        for hopping in pairing.signed_hoppings(crystal, lattice.bonds, flux, flips):
            loops = torch.stack([hopping[corners[index - 1], corners[index]] for index in range(4)]).prod(0)
            assert (loops == (-1 if flux else 1)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "heisenberg --lattice triangular:3x3",
        "heisenberg --lattice square:4x3 --boundary periodic open --j2 0.6 --magnetization 2",
        "heisenberg --lattice chain:8 --twist 0.5 --magnetization 0",
        "t-j --lattice chain:6 --electrons 2 2",
        "hubbard --lattice chain:6 --in-plane",
    ],
)
def test_a_run_finds_the_ground_state_by_itself(cli, words):
    status, output, _ = cli(f"run {words} --model pair-product --steps 60 --walkers 100 --eval-batches 20 --out run")
    assert (status, "Training   " in output) == (0, True)
    assert abs(result("run")["relative_error"]) < 1e-3
    assert None not in [settings("run")[name] for name in ("cell", "filters", "singlet", "wavevector")]
    assert result("run")["still_falling"] in (True, False)


@pytest.mark.slow
def test_trials_find_the_sector_that_diagonalisation_does(cli, monkeypatch):
    words = "run heisenberg --lattice chain:10 --j2 0.4 --model pair-product --steps 10 --walkers 100 --eval-batches 2"
    cli(f"{words} --out exact")
    monkeypatch.setattr("torch_prime_sr._systems.sector_choice.can_diagonalise", lambda _: False)
    output = cli(f"{words} --out tried")[1]
    assert len(set(re.findall(r", in (wavevector .*)", output))) > 1
    for name in ("wavevector", "representation", "spin_parity"):
        assert settings("tried")[name] == settings("exact")[name]
    assert "No theorem" in result("tried")["caveat"]


@pytest.mark.slow
@pytest.mark.parametrize("n_jobs", [0, 2, 100])
def test_a_search_that_is_stopped_goes_on_exactly(cli, monkeypatch, n_jobs):
    words = f"run {RING} --steps 4"
    cli(f"{words} --out whole")
    last, write = min(n_jobs, Stages.read(RunFolder(Path("whole"))).n_jobs), Stages.write

    def write_and_stop(stages, folder):
        write(stages, folder)
        if stages.n_jobs == last:
            raise OSError("The disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Stages, "write", write_and_stop)
        assert "prime-sr resume stopped" in cli(f"{words} --out stopped")[2]
    assert cli("resume stopped")[0] == 0
    assert (result("stopped"), settings("stopped")) == (result("whole"), settings("whole"))
    assert cli("resume stopped --steps 5")[0] == cli("evaluate stopped")[0] == 0
    assert len(rows("stopped")) == 5


@pytest.mark.slow
def test_a_run_grows_to_the_sizes_that_are_given_and_another_from_there(cli):
    assert cli(f"run {RING} --cell 4 --filters 0 --singlet --out small")[0] == 0
    assert [label for _, label in Stages.read(RunFolder(Path("small"))).trials[0].marks] == [
        "singlet pairs in a 2 cell",
        "singlet pairs in a 4 cell",
        "singlet pairs in a 4 cell, 16 walkers",
    ]
    words = "run heisenberg --lattice chain:8 --j2 0.7 --steps 2 --walkers 200 --eval-batches 2 --start-from small"
    assert cli(f"{words} --cell 8 --filters 2 --out large")[0] == 0
    assert (load_run("large").model.cell, Path("large/stages.pt").exists()) == ((8,), False)
    assert settings("large")["wavevector"] == settings("small")["wavevector"]
    status, _, errors = cli(f"{words} --cell 2")
    assert (status, "must be a multiple" in errors) == (2, True)


@pytest.mark.slow
@pytest.mark.parametrize("model", ["rbm", "symmetric-rbm", "projected-rbm"])
def test_an_rbm_starts_from_one_with_fewer_units(cli, model):
    words = f"run heisenberg --lattice chain:6 --model {model} --walkers 200 --eval-batches 2"
    cli(f"{words} --alpha 1 --steps 40 --out small")
    assert cli(f"{words} --alpha 3 --steps 1 --start-from small --out large")[0] == 0
    assert rows("large")[0]["energy"] == pytest.approx(result("small")["energy"], rel=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The sector")
def test_a_projected_rbm_follows_its_parents_sector(cli):
    words = "run heisenberg --lattice chain:8 --model projected-rbm --steps 2 --walkers 16 --eval-batches 2"
    cli(f"{words} --wavevector 1/2 --out parent")
    assert cli(f"{words} --start-from parent --out child")[0] == 0
    assert settings("child")["wavevector"] == [0.5]
    assert "only excited states" in result("child")["caveat"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "n_searches"),
    [
        (f"scan {RING} --vary coupling 1 2", 1),
        (f"scan {RING} --vary magnetization 0 2", 2),
        (f"sweep {RING} --lrs auto", 1),
    ],
)
def test_a_study_searches_where_it_must_and_only_once(cli, study, n_searches):
    status, output, errors = cli(f"{study} --out study")
    assert (status, "failed" in errors, output.count("The last stage has")) == (0, False, n_searches)
    status, output, _ = cli(f"{study} --out study")
    assert (status, re.search("Writing to|Resuming", output)) == (0, None)


@pytest.mark.slow
def test_minutes_choose_the_walkers_and_the_evaluation(cli, monkeypatch):
    monkeypatch.setattr(search, "_MOST_TRIALS", 2)
    cli(f"run {RING} --out compiled")
    assert cli("run heisenberg --lattice chain:8 --model pair-product --minutes 0.1 --out run")[0] == 0
    asked = Stages.read(RunFolder(Path("run"))).asked
    assert all(settings("run")[name] != asked[name] for name in ("walkers", "eval_batches", "cell"))
    assert (settings("run")["minutes"], settings("run")["steps"]) == (None, len(rows("run")))


@pytest.mark.slow
def test_the_points_of_a_scan_choose_their_walkers_too(cli, monkeypatch):
    monkeypatch.setattr(search, "_MOST_TRIALS", 1)
    cli(f"run {RING} --out compiled")
    assert cli("scan heisenberg --model pair-product --vary lattice chain:8 --minutes 0.1 --out scan")[0] == 0
    assert Stages.read(RunFolder(Path("scan/lattice-chain-8"))).asked.keys() >= {"walkers", "eval_batches"}


@pytest.mark.slow
def test_walkers_that_have_stopped_get_a_caveat(cli):
    cli(f"run {RING} --cell 2 --filters 0 --out run")
    assert "caveat" not in result("run")
    checkpoint = torch.load(path := RunFolder(Path("run")).saved_checkpoints()[-1], weights_only=True)
    # A Jastrow factor that allows nothing but the two Néel states.
    checkpoint["state_dict"]["model.factor.jastrow"][1] = -30
    checkpoint["prime_sr"]["sampler"]["walkers"][:] = torch.tensor([1.0, -1] * 4)
    torch.save(checkpoint, path)
    found = json.loads(cli("evaluate run --json")[1])
    assert (found["variance"] < 1e-12, "collapsed" in found["caveat"]) == (True, True)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("heisenberg --lattice square:4x6 --cell 4", "Use one of 1x1, 2x1"),
        ("heisenberg --lattice chain:6 --cell two", "cell"),
        ("heisenberg --lattice square:4x4 --antiperiodic true", "for each of 2 axes"),
        ("heisenberg --lattice chain:6 --spin 1 --model pair-product", "Use an RBM"),
        ("tfi --lattice chain:6 --model pair-product", "magnetization"),
        ("heisenberg --lattice chain:6 --cell 2 --wavevector 1/3", "suits this sector is 3"),
        ("heisenberg --lattice chain:6 --magnetization 2 --singlet", "singlet to false"),
        ("heisenberg --lattice chain:6 --in-plane --spin-parity -1", "Leave out --in-plane"),
        ("heisenberg --lattice chain:6 --model rbm --cell 2", "not a setting of the model"),
        ("heisenberg --lattice square:6x6 --j2 0.5 --minutes 0.001", r"Give --minutes \d"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(cli, words, message):
    status, _, errors = cli(f"run {words}")
    assert (status, errors.count("\n"), list(Path().iterdir())) == (2, 1, [])
    assert re.search(message, errors)
