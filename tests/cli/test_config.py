import pytest

from torch_prime_sr._cli.arguments import run_config
from torch_prime_sr._runs.config_file import as_yaml

TEXT = "# 3 µs\nsystem: tfi\nlattice: chain:10\nsteps: 010\nlr: 1e-2\nnorm-constraint: null\nopen: yes\n"


@pytest.fixture
def load(tmp_path):
    def load(data, flags=""):
        (tmp_path / "run.yaml").write_bytes(data if isinstance(data, bytes) else data.encode())
        return run_config(["--config", str(tmp_path / "run.yaml"), *flags.split()])

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_file_means_what_it_says_however_it_was_saved(load, encoding, newline):
    config = load(TEXT.replace("\n", newline).encode(encoding))
    assert (config.steps, config.lr, config.norm_constraint, config.open) == (10, 0.01, None, True)


def test_a_filled_in_default_that_a_flag_outdates_gets_a_warning(load):
    helium = "system: molecule\nmolecule: He\ncharge: 0\nmultiplicity: 1\n"
    with pytest.warns(UserWarning, match="multiplicity of 1 still applies"):
        load(helium, "--molecule O")
    with pytest.warns(UserWarning, match="proposals of 10 still applies"):
        load(TEXT + "proposals: 10\n", "--lattice square:10x10")
    assert load(helium, "--molecule O --multiplicity null").multiplicity is None
    assert load(helium, "--charge 0").multiplicity == 1


def test_model_arguments_keep_their_types_through_a_stored_config(load):
    text = TEXT + "model: a.b:C\nmodel_args:\n  name: '1e-3'\n  sizes: [010, 1e-3]\n  norm: None\n"
    config = load(text, "--model-args bias=False")
    assert config.model_args == {"name": "1e-3", "sizes": [10, 0.001], "norm": None, "bias": False}
    assert load(as_yaml(config)) == config


def test_flags_override_the_file_even_with_default_values(load, monkeypatch):
    monkeypatch.setenv("seed", "5")
    text = TEXT + "optimizer: spring\nmomentum: 0.5\n"
    config = load(text, "--lr 0.02 --no-open --field -2 --energy-clip null --optimizer prime-sr")
    assert (config.lr, config.open, config.field, config.energy_clip, config.steps) == (0.02, False, -2, None, 10)
    assert (config.momentum, config.seed) == (None, 0)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("walkrs: 5", "Unknown setting 'walkrs'.*Did you mean 'walkers'"),
        ("lr: 0.1", "line 8: 'lr' is set twice"),
        ("field: 1,5", "Invalid field '1,5'"),
        ("damping:", "line 8: 'damping' has no value"),
        ("optimizer:\n  name: spring", "not nested"),
        ("field: a: b", "line 8: not valid YAML"),
        ("version: 7", "version 7"),
    ],
)
def test_mistakes_are_named(load, extra, message):
    with pytest.raises(ValueError, match=message):
        load(TEXT + extra)
