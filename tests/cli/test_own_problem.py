from pathlib import Path

import pytest
import torch
import yaml

from tests.cli.test_run import TINY, result
from torch_prime_sr.runs import load_run

SOURCE = """
from torch import nn

class Net(nn.Sequential):
    def __init__(self, n_sites, width=3, scale=1.0):
        super().__init__(nn.Linear(n_sites, width), nn.Tanh(), nn.Linear(width, 1), nn.Flatten(0))
        self[2].weight.data *= scale

class Cloud(nn.Linear):
    def __init__(self, molecule):
        super().__init__(1, 1)

    def forward(self, x):
        return -super().forward(x.norm(dim=-1, keepdim=True)).square().sum((1, 2))
"""


@pytest.mark.slow
@pytest.mark.parametrize("lattice", ["triangular:2", "kagome:1x2", "honeycomb:2", "cubic:2"])
def test_frustrated_lattices_run_with_a_complex_symmetric_rbm(cli, lattice):
    status, _, errors = cli(f"run heisenberg --lattice {lattice} --model symmetric-rbm --complex --out run {TINY}")
    assert (status, "warning" in errors) == (0, False)
    assert load_run("run").model.filters.dtype == torch.complex128


@pytest.mark.filterwarnings("default")
def test_a_positive_model_is_warned_before_the_run_starts(cli):
    Path("taken").write_text("")
    status, _, errors = cli("run heisenberg --lattice square:4 --j2 0.5 --model rbm --out taken")
    assert (status, "--complex" in errors) == (2, True)


def test_a_config_names_a_model_class_and_the_run_resumes_from_anywhere(cli, monkeypatch):
    Path("project").mkdir()
    Path("project/mine.py").write_text(SOURCE)
    settings = "system: tfi\nlattice: chain:4\nmodel: mine:Net\nmodel_args:\n  width: 5\n  scale: 1e-1\n"
    Path("project/run.yaml").write_text(settings)
    assert cli(f"run --config project/run.yaml --model-args width=7 --out run {TINY}")[0] == 0
    assert cli(f"run molecule H --model project/mine.py:Cloud --burn-in 5 {TINY}")[0] == 0
    monkeypatch.chdir("run")
    assert cli("resume . --steps 4")[0] == 0
    assert result(".")["steps"] == 4
    assert (load_run(".").model[0].weight.shape, load_run(".").model[0].weight.dtype) == ((7, 4), torch.float64)
    Path("../project/mine.py").write_text(SOURCE.replace("Tanh", "GELU"))
    with pytest.warns(UserWarning, match="has changed since"):
        load_run(".")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--model cnn", "model must be pair-product, projected-rbm, rbm, symmetric-rbm, vit or file.py:Class"),
        ("--model other.py:Net", "No such file"),
        ("--model mine.py:Missing", "no attribute 'Missing'"),
        ("--model mine.py:Net --model-args depth=2", "unexpected keyword argument 'depth'"),
        ("--model mine.py:Net --model-args n_sites=9", "fails on samples of shape (8, 4)"),
        ("--model mine.py:Net --alpha 2", "alpha is for the built-in models"),
        ("--model-args width=2", "model_args is for your own"),
        ("--model mine.py:Net --model-args width", "model_args"),
    ],
)
def test_bad_models_get_one_line(cli, flags, message):
    Path("mine.py").write_text(SOURCE)
    status, _, errors = cli(f"run tfi --lattice chain:4 {flags}")
    assert (status, errors.count("\n")) == (2, 1)
    assert message in errors
    assert not Path("runs").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--lattice chain:4", (16, 0.0225, 1e-3)),
        ("--lattice chain:22 --complex --lr 0.02", (12, 1e-3, 1e-3)),
        ("--lattice chain:40", (8, 0.0225, 1e-3)),
        ("--lattice chain:4 --alpha 5 --norm-constraint null", (5, None, 1e-3)),
    ],
)
def test_only_the_symmetric_rbms_size_is_its_own_and_it_survives_a_reload(cli, flags, expected):
    command = f"run tfi --model symmetric-rbm {flags} --steps 1 --walkers 20 --eval-batches 2"
    assert cli(f"{command} --out run")[0] == cli("resume run --steps 2")[0] == 0
    stored = yaml.safe_load(Path("run/config.yaml").read_text())
    assert (stored["alpha"], stored["norm_constraint"], stored["damping"]) == expected
