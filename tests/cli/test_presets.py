import json
from pathlib import Path

import pytest
import torch

from torch_prime_sr._cli.arguments import run_config, sweep_options
from torch_prime_sr._studies.presets import PRESETS

SYSTEMS = [name for name, preset in PRESETS.items() if not preset.grid]


def problem(name):
    return run_config(["--preset", name]).build(torch.device("cpu"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_each_system_takes_a_few_steps_at_reduced_size(cli, name):
    is_molecule = PRESETS[name].settings["system"] == "molecule"
    small = "--width 8 --pair-width 4 --layers 2 --determinants 1" if is_molecule else "--alpha 0.2"
    status, _, errors = cli(
        f"run --preset {name} {small} --steps 2 --walkers 16 --burn-in 9 --eval-batches 2 --out run"
    )
    assert status == 0, errors
    result = json.loads(Path("run/result.json").read_text())
    assert result["steps"] == 2
    assert (result["reference"] is None) == (name == "N2")


def test_all_are_listed_and_none_recovers(cli):
    assert len(SYSTEMS) == 11
    assert set(PRESETS) <= set(cli("presets")[1].split())
    assert all(sweep_options(["--preset", name])["config"].max_recoveries == 0 for name in PRESETS)
    assert all(run_config(["--preset", name]).max_recoveries == 0 for name in SYSTEMS)


def test_the_sizes_are_the_papers():
    ring, nitrogen = problem("heisenberg-100"), problem("n2")
    assert ring.model.weight.shape == (500, 100)
    assert (ring.sampler.rule, ring.sampler.n_proposals, ring.sampler.burn_in) == ("flip", 10, 3000)
    assert sum(each.numel() for each in problem("C").model.parameters()) == 670_896
    assert float(torch.dist(*nitrogen.hamiltonian.molecule.positions)) == pytest.approx(2.016, abs=1e-7)
    assert (nitrogen.config.lr, nitrogen.config.steps, nitrogen.config.pretrain_steps) == (0.002, 100_000, 0)


@pytest.mark.parametrize(
    ("words", "methods", "seeds"),
    [
        ("CO-initialisation", {"prime-sr", "spring 0.9", "spring 0.95"}, {0, 1, 2, 3, 4}),
        ("CO-initialisation --seed 3 --momentum 0.5", {"prime-sr", "spring 0.5"}, {3}),
        ("CO-initialisation --seeds 1,2 --optimizer prime-sr", {"prime-sr"}, {1, 2}),
        ("CO --optimizers minsr spring", {"minsr", "spring 0.9"}, {0}),
        ("CO --optimizer spring --momentum 0 --seeds 7 7", {"spring 0"}, {7}),
    ],
)
def test_flags_override_a_sweeps_grid(words, methods, seeds):
    options = sweep_options(["--preset", *words.split()])
    runs = options["grid"].runs(options["config"]).values()
    assert sorted((run.method.label, run.seed) for run in runs) == sorted(
        (one, seed) for one in methods for seed in seeds
    )


def test_a_config_file_overrides_a_sweeps_grid(tmp_path):
    (tmp_path / "mine.yaml").write_text("seed: 3\nmomentum: 0.5\n")
    options = sweep_options(["--preset", "CO-initialisation", "--config", str(tmp_path / "mine.yaml")])
    assert set(options["grid"].runs(options["config"])) == {"prime-sr_lr-0.002_seed-3", "spring-0.5_lr-0.002_seed-3"}


def test_an_own_model_replaces_the_presets_network():
    config = run_config(["--preset", "LiH", "--model", "package:Net"])
    assert (config.model, config.width, config.walkers) == ("package:Net", None, 1000)


def test_a_wrong_name_gets_a_hint(cli):
    assert "Did you mean 'heisenberg-100'" in cli("run --preset heisenberg100")[2]
    assert "prime-sr sweep --preset" in cli("run --preset C-momentum")[2]
