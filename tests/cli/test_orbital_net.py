import json
import shutil
import sys
from pathlib import Path

import pytest
import torch
from ase.io.cube import read_cube_data
from ase.units import Bohr
from pyscf import gto, scf

from tests.cli.test_resume import rows
from tests.cli.test_run import result
from torch_prime_sr._cli.arguments import run_config
from torch_prime_sr._molecules import mean_field
from torch_prime_sr._runs.trend import Trend
from torch_prime_sr.runs import load_run

pytestmark = pytest.mark.filterwarnings("ignore:The state (has collapsed|is not yet)", "ignore:The walkers are not")

SMALL = "--walkers 16 --burn-in 10 --eval-batches 2 --width 8"
HYDROGEN = "H 0 0 0; H 0 0.3 0.7"


@pytest.mark.parametrize(
    ("words", "model"),
    [
        ("molecule B", "OrbitalNet"),
        ("molecule B --width 8 --determinants 2", "OrbitalNet"),
        ("molecule H", "OrbitalNet"),
        ("molecule H --charge -1", "FermiNet"),
        ("molecule B --layers 2", "FermiNet"),
        ("molecule B --pretrain-steps 1000", "FermiNet"),
        ("molecule B --no-cusp", "FermiNet"),
        ("--preset C", "FermiNet"),
    ],
)
def test_it_is_the_default_unless_another_is_asked_for(words, model):
    assert type(run_config(words.split()).build(torch.device("cpu")).model).__name__ == model


@pytest.mark.filterwarnings("default")
def test_without_pyscf_the_default_is_ferminet(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscf", None)
    assert "--model ferminet" in cli("run molecule B --model orbital-net")[2]
    assert cli(f"run molecule B {SMALL} --steps 1 --out run")[0] == 0
    assert (type(load_run("run").model).__name__, result("run")["hartree_fock_energy"]) == ("FermiNet", None)


@pytest.mark.slow
def test_what_goes_on_from_a_ferminet_keeps_it(cli):
    cli(f"run molecule B {SMALL} --steps 1 --pretrain-steps 0 --out first")
    assert cli(f"run molecule B {SMALL} --steps 1 --start-from first --out second")[0] == 0
    assert "model: ferminet" in Path("second/config.yaml").read_text()
    assert cli(f"run molecule B {SMALL} --steps 1 --start-from first --orthogonal-to first --out third")[0] == 0
    assert "model: ferminet" in Path("third/config.yaml").read_text()
    assert "not below that of Hartree-Fock" in result("first")["caveat"]


@pytest.mark.slow
def test_a_short_run_gains_most_of_the_correlation_and_says_so(cli):
    _, output, errors = cli(
        "run molecule He --model orbital-net --steps 150 --width 16 --eval-batches 60 --observe density --out run"
    )
    found = result("run")
    assert found["energy"] == pytest.approx(-2.9037, abs=4e-3)
    assert found["hartree_fock_energy"] == pytest.approx(-2.8617, abs=1e-3)
    assert all(
        each in output for each in ("Hartree-Fock -2.86", "mHa below it", "from the middle third", "will take about")
    )
    assert ("caveat" in found, "Evaluating" in errors) == (False, True)

    density, atoms = read_cube_data("run/density.cube")
    cell = atoms.get_volume() / density.size / Bohr**3
    assert (atoms.get_chemical_symbols(), density.sum() * cell) == (["He"], pytest.approx(2, abs=1e-3))
    squares = ((torch.arange(len(density)) - len(density) // 2) * cell ** (1 / 3)).square().numpy()
    # Helium's ⟨r²⟩ is 1.193 for each electron (Pekeris), and sharing between grid points adds 0.02.
    assert 3 * squares @ density.sum((1, 2)) * cell / 2 == pytest.approx(1.213, rel=0.05)


@pytest.mark.slow
def test_a_stored_run_resumes_exactly_without_its_file_or_pyscf(cli, monkeypatch, no_scratch_files):
    scf.RHF(gto.M(atom=HYDROGEN, basis="6-31g", verbose=0)).run(chkfile="own.chk")
    Path("h2.xyz").write_text(HYDROGEN.replace("; ", "\n"))
    command = f"run molecule h2.xyz --orbitals own.chk {SMALL} --schedule inverse-time"
    assert "the orbitals of own.chk" in cli(f"{command} --steps 4 --out whole")[1]
    cli(f"{command} --steps 2 --out parts")
    Path("own.chk").unlink()
    assert cli("run --config whole/config.yaml --out again")[0] == 0
    assert "the orbitals of own.chk" in cli(f"run molecule h2.xyz {SMALL} --steps 1 --start-from whole")[1]
    assert result("whole")["hartree_fock_energy"] < -1.13  # That of 6-31G is not.
    assert "model 'orbital-net'" in cli(f"run molecule h2.xyz {SMALL} --start-from whole --pretrain-steps 0")[2]
    Path("parts/own.chk").unlink()
    shutil.move("parts", "moved")
    monkeypatch.setitem(sys.modules, "pyscf", None)
    assert cli("resume moved --steps 4")[0] == 0
    assert result("moved") == result("whole") == result("again")
    assert json.loads(cli("evaluate moved --json")[1])["hartree_fock_energy"] == result("whole")["hartree_fock_energy"]
    Path("moved/orbitals.pt").write_bytes(b"lost")
    assert "orbitals.pt is damaged" in cli("evaluate moved")[2]


@pytest.mark.parametrize("optimizer", ["spring", "minsr", "adam"])
def test_every_optimizer_trains_it(cli, optimizer):
    assert cli(f"run molecule B {SMALL} --steps 2 --optimizer {optimizer} --out run")[0] == 0
    assert result("run")["energy"] == pytest.approx(-24.5, abs=2)


@pytest.mark.slow
def test_an_excited_run_has_its_own_orbitals_and_those_of_the_lower_state(cli, monkeypatch):
    command = f"run molecule He --model orbital-net {SMALL} --walkers 100 --burn-in 200 --steps 2"
    cli(f"{command} --out ground")
    cli(f"{command} --orthogonal-to ground --out excited")
    shutil.rmtree("ground")
    monkeypatch.setattr(mean_field, "default_mean_field", None)
    assert cli("resume excited --steps 3")[0] == 0
    assert result("excited")["gap"] == pytest.approx(0.73, abs=0.25)
    assert "Hartree-Fock" not in result("excited").get("caveat", "")


@pytest.mark.slow
def test_a_scan_carries_the_network_to_new_orbitals(cli):
    Path("bond.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {length}\n" for length in (0.74, 0.8, 2.5)))
    output = cli(
        f"scan molecule bond.xyz --model orbital-net {SMALL} --determinants 2 --steps 2 --vary frame --out scan"
    )[1]
    assert (output.count("Starting from the parameters"), output.count("spin-coupled")) == (2, 1)
    assert result("scan/frame-2")["energy"] == pytest.approx(-1, abs=0.1)


@pytest.mark.slow
def test_a_run_grows_into_a_wider_network_with_more_determinants(cli):
    cli(f"run molecule N {SMALL} --walkers 100 --steps 20 --out small")
    command = f"run molecule N {SMALL} --steps 1 --lr 1e-9 --start-from small"
    assert "new backflow" not in cli(f"{command} --width 20 --determinants 1 --out wide")[1]
    assert "new backflow" not in cli(f"{command} --width 20 --determinants 3 --out large")[1]
    small, wide, large = (load_run(name) for name in ("small", "wide", "large"))
    with torch.no_grad():
        x = small.sampler.sample(small.model)
        torch.testing.assert_close(wide.model(x), small.model(x), atol=1e-3, rtol=0)
        assert 0 < (large.model(x) - small.model(x)).std() < 0.05
    assert "Give it a width of 8 or more" in cli(f"{command} --width 4")[2]


@pytest.mark.slow
def test_a_run_keeps_the_form_of_the_one_that_it_starts_from_unless_it_is_told_otherwise(cli):
    cli(f"run molecule Li {SMALL} --walkers 100 --steps 20 --no-dense --out products")
    command = f"run molecule Li {SMALL} --steps 1 --lr 1e-9 --start-from products"
    outputs = [cli(f"{command} {words}")[1] for words in ("--out same", "--dense --out dense")]
    assert not any("new backflow" in output for output in outputs)
    first, same, dense = (load_run(name) for name in ("products", "same", "dense"))
    assert [run.model.occupied.shape[-1] for run in (first, same, dense)] == [2, 2, 3]
    with torch.no_grad():
        x = first.sampler.sample(first.model)
        assert 0 < (dense.model(x) - first.model(x)).abs().median() < 0.01


@pytest.mark.slow
def test_a_network_that_meets_other_determinants_begins_its_backflow_anew(cli):
    for name, length in (("near", 1.6), ("close", 1.62), ("far", 4)):
        Path(f"{name}.xyz").write_text(f"Li 0 0 0\nH 0 0 {length}")
    cli(f"run molecule near.xyz {SMALL} --steps 1 --out near")
    outputs = [cli(f"run molecule {name}.xyz {SMALL} --steps 1 --start-from near") for name in ("close", "far")]
    assert [(status, "new backflow" in output) for status, output, _ in outputs] == [(0, False), (0, True)]


@pytest.mark.slow
def test_one_electron_is_solved_by_default(cli):
    cli("run molecule H --out run")
    assert result("run")["energy"] == pytest.approx(-0.5, abs=1e-5)
    assert "caveat" not in result("run")


@pytest.mark.slow
def test_two_ranks_share_the_orbitals_the_plan_and_the_density(cli):
    assert cli(f"run molecule B {SMALL} --minutes 0.7 --devices 2 --observe density --out run")[0] == 0
    assert len(rows("run")) == result("run")["steps"]
    assert "from 32 samples" in Path("run/density.cube").read_text()[:200]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("B --orbitals missing.chk", "no orbital file"),
        ("B --orbitals B.chk --model ferminet", "would ignore it"),
        ("B --orbitals B.chk --layers 2", "would ignore it"),
        ("B --model orbital-net --pretrain-steps 5", "would ignore it"),
        ("B --width 100000", "GB"),
    ],
)
def test_bad_input_is_refused_before_the_run(cli, words, message):
    status, _, errors = cli(f"run molecule {words}")
    assert (status, errors.count("\n"), list(Path().iterdir())) == (2, 1, [])
    assert message in errors


def test_a_trend_tells_a_fall_from_noise():
    noise = torch.randn(40, 600).unfold(1, 5, 1).mean(-1)
    assert sum(Trend.of(each.tolist()).is_falling for each in noise) <= 4
    assert all(Trend.of((each - torch.linspace(0, 2, 596)).tolist()).is_falling for each in noise)
    assert Trend.of([1.0] * 29) is None
