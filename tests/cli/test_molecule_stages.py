"""Long runs of OrbitalNet, which grow in stages."""

from pathlib import Path

import pytest
import torch

from tests.cli.test_pairs import problem, settings
from tests.cli.test_resume import rows
from tests.cli.test_run import result
from torch_prime_sr import Molecule
from torch_prime_sr._runs.folder import RunFolder
from torch_prime_sr._runs.stages import Stages
from torch_prime_sr._systems import orbital_net_space
from torch_prime_sr._systems.orbital_net_space import OrbitalNetSpace
from torch_prime_sr._systems.search_space import Lengths
from torch_prime_sr.models import OrbitalNet

pytestmark = pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare", "ignore:.*Hartree-Fock")


@pytest.fixture
def _short_stages(cli, monkeypatch):
    cli("run molecule B --walkers 16 --burn-in 10 --steps 2 --eval-batches 2 --out compiled")
    monkeypatch.setattr(OrbitalNetSpace, "lengths", Lengths(piece=30, fewest=10, enough=60))
    monkeypatch.setattr(OrbitalNetSpace, "trial_walkers", 100)


@pytest.mark.parametrize(
    ("words", "grows"),
    [
        ("B --minutes 120", True),
        ("B --minutes 120 --walkers 300", True),
        ("B --minutes 5", False),
        ("B --steps 100000", False),
        ("B --minutes 120 --width 32", False),
        ("B --minutes 120 --lr 0.02", False),
        ("He --minutes 120", False),
    ],
)
def test_only_a_long_run_whose_width_is_open_grows(words, grows):
    found = problem(f"molecule {words} --threads 2")
    assert (found.search_space is not None, found.config.width) == (grows, None if grows else 32)


@pytest.mark.parametrize(("name", "width"), [("B", 32), ("B", 64), ("LiH", 48)])
def test_the_estimate_of_the_size_is_near_the_true_one(name, width):
    model = OrbitalNet(molecule := Molecule.named(name), width=width, n_determinants=1, dense=True)
    size = sum(each.numel() for each in model.parameters())
    assert orbital_net_space.n_parameters(molecule, width, 1) == pytest.approx(size, rel=0.15)


def test_a_wider_model_starts_as_the_same_wavefunction_with_every_feature_awake():
    small, wide = (OrbitalNet(Molecule.named("B"), width=width, n_determinants=1) for width in (8, 12))
    with torch.no_grad():
        for each in small.parameters():
            each += 0.1 * torch.randn_like(each)
        wide.start_from(small)
        electrons = torch.randn(20, 5, 3, dtype=torch.float32)
        torch.testing.assert_close(wide(electrons), small(electrons), atol=1e-3, rtol=0)
    wide(electrons).sum().backward()
    for layer in (wide.embedding, wide.own, *wide.even_filters, *wide.odd_filters, *wide.mixing):
        slopes = layer.weight.grad
        assert slopes.norm(dim=1).min() > 0
        assert torch.pdist(slopes).min() > 1e-4 * slopes.norm()
    with pytest.raises(ValueError, match="width of 12 or more"):
        small.start_from(wide)


@pytest.mark.slow
@pytest.mark.usefixtures("_short_stages")
def test_a_run_grows_keeps_what_it_has_learned_and_passes_its_width_on(cli):
    status, output, _ = cli("run molecule B --minutes 0.4 --out run")
    (trial,) = Stages.read(RunFolder(Path("run"))).trials
    assert (status, settings("run")["width"], trial.marks[0]) == (0, 96, (0, "width 32"))
    assert "The last stage has width 96" in output
    assert sum(row["variance"] for row in rows("run")[:5]) < 0.7 * sum(trial.variances[:5])
    assert result("run")["energy"] == pytest.approx(result("run")["reference"], abs=0.03)
    assert cli("evaluate run --eval-batches 2")[0] == 0
    assert cli("run molecule B --start-from run --steps 1 --walkers 16 --eval-batches 2 --out next")[0] == 0
    assert settings("next")["width"] == 96


@pytest.mark.slow
@pytest.mark.usefixtures("_short_stages")
def test_a_stage_that_is_stopped_is_not_lost_to_a_resume_without_minutes(cli, monkeypatch):
    write = Stages.write

    def write_and_stop(stages, folder):
        write(stages, folder)
        if stages.trials and stages.trials[0].energies:
            raise OSError("The disk is full")

    with monkeypatch.context() as patch:
        patch.setattr(Stages, "write", write_and_stop)
        assert "prime-sr resume run" in cli("run molecule B --minutes 5 --walkers 32 --eval-batches 2 --out run")[2]
    before = Stages.read(RunFolder(Path("run"))).trials[0].energies
    assert cli("resume run --steps 3")[0] == 0
    stages = Stages.read(RunFolder(Path("run")))
    assert (stages.trials[0].energies[: len(before)], stages.settled["width"]) == (before, settings("run")["width"])
    assert len(rows("run")) == 3


@pytest.mark.slow
def test_the_runs_of_a_sweep_do_not_grow(cli, monkeypatch):
    started = []
    monkeypatch.setattr("torch_prime_sr._studies.sweep.finish", lambda _, config, __: started.append(config))
    assert cli("sweep molecule B --minutes 120 --optimizers prime-sr --lrs auto 0.02 --out sweep")[0] == 0
    assert [(each.width, each.sampling.walkers) for each in started] == [(32, 1024)] * 2
