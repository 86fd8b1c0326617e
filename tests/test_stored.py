"""What users stored with a release opens, and goes on as it would have."""

import json
import pickle
import shutil
from functools import partial
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Trainer

from tests.cli.test_resume import rows
from tests.training.test_vmc import QUIET
from torch_prime_sr import Estimate, Lattice, Molecule, log_derivatives
from torch_prime_sr.runs import load_run

STORED = Path(__file__).parent / "stored"
RUNS = sorted(path.parent for path in STORED.glob("*/*/log_psi.pt"))


@pytest.mark.filterwarnings("ignore:The state has collapsed")
@pytest.mark.parametrize("stored", RUNS, ids=lambda path: "/".join(path.parts[-2:]))
def test_run_folders_open_and_go_on(cli, stored):
    shutil.copytree(stored, "run")
    kept, run = torch.load("run/log_psi.pt", weights_only=True), load_run("run")
    torch.testing.assert_close(run.model(kept["samples"]), kept["log_psi"], atol=1e-4, rtol=0)
    assert torch.equal(run.sampler.state_dict()["walkers"], kept["samples"])
    assert cli(f"resume run --steps {run.steps + 1}")[0] == 0
    assert rows("run")[-1]["energy"] == pytest.approx(kept["next_energy"], rel=1e-3)
    settings, now = (yaml.safe_load(each.read_text()) for each in (stored / "config.yaml", Path("run/config.yaml")))
    assert {name for name, value in settings.items() if now[name] != value} <= {
        "version",
        "steps",
        "out",
        "orthogonal_to",
        "molecule",
    }
    if settings["lr"] != "auto":  # Whose rule may improve.
        assert rows("run")[-1].get("step_norm", 0) == pytest.approx(kept["next_step_norm"] or 0, rel=1e-2)


PAPER_RULE = json.loads((STORED / "v2/paper-rule.json").read_text())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("settings", PAPER_RULE)
def test_the_papers_rule_gives_the_energies_of_the_release(cli, settings):
    assert cli(f"run {settings} --out run")[0] == 0
    found, expected = json.loads(Path("run/result.json").read_text()), PAPER_RULE[settings]
    assert [row["energy"] for row in rows("run")] == pytest.approx(expected["energies"], rel=1e-8)
    assert (found["energy"], found["error"]) == pytest.approx((expected["energy"], expected["error"]), rel=1e-7)


def test_a_sweep_is_recognised_extended_and_drawn(cli):
    shutil.copytree(STORED / "v1/sweep", "sweep")
    before = Path("sweep/results.csv").read_text()
    command = "sweep heisenberg --lattice chain:4 --alpha 1 --walkers 8 --eval-batches 2 --momenta 0.5 --out sweep"
    assert "Run 1" not in cli(f"{command} --steps 2")[1]
    assert Path("sweep/results.csv").read_text() == before
    assert cli(f"{command} --steps 3 --seeds 0 1")[1].count("Resuming") == 2
    assert cli("plot sweep")[0] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not")
def test_a_sweep_of_a_molecule_goes_on_with_its_free_spin_and_its_sampler(cli, no_scratch_files):
    shutil.copytree(STORED / "v3/sweep", "sweep")
    command = "sweep molecule Li --model orbital-net --width 2 --walkers 8 --burn-in 10 --eval-batches 2 --steps 2"
    command += " --dtype float64"
    assert cli(f"{command} --optimizers prime-sr --lrs auto --seeds 0 1 --out sweep")[1].count("Writing to") == 1
    configs = [yaml.safe_load(path.read_text()) for path in Path("sweep").glob("*/config.yaml")]
    assert [(each["proposals"], each.get("total_spin", "free")) for each in configs] == [(10, "free")] * 2


def test_a_scan_is_recognised_and_its_points_start_again_from_what_they_kept(cli):
    shutil.copytree(STORED / "v2/scan", "scan")
    flags = "--lattice chain:4 --alpha 1 --steps 3 --walkers 12 --eval-batches 2 --burn-in 10"
    output = cli(f"scan tfi {flags} --vary field 2 1 0.5 --out scan")[1]
    assert (output.count("Point"), "parameters of field-1" in output) == (1, True)
    assert cli("run --config scan/field-1/config.yaml --out again")[0] == 0
    assert rows("again")[0]["energy"] == pytest.approx(rows("scan/field-1")[0]["energy"])


@pytest.fixture
def pickles():
    return [torch.load(STORED / f"v1/{name}.pt", weights_only=False) for name in ("objects", "objects-next-step")]


@pytest.mark.filterwarnings("ignore:The model's symmetry")
@pytest.mark.parametrize("name", ["ising", "heisenberg", "pauli", "symmetrized", "molecule"])
def test_a_pickled_loop_takes_the_step_that_the_release_took(pickles, name):
    model, hamiltonian, sampler, optimizer, schedule, observables = pickles[0]["loops"][name]
    assert getattr(sampler, "acceptance", 1) > 0
    samples = sampler.sample(model)
    found = {
        "samples": samples,
        "energies": hamiltonian.local_energy(model, samples),
        "observed": [each.local_values(model, samples) for each in observables],
        "parameters": [each.detach() for each in model.parameters()],
        "reference": hamiltonian.reference_energy().energy,
    }
    optimizer.step(jacobian=log_derivatives(model, samples), local_energies=found["energies"], weights=sampler.weights)
    schedule.step()
    torch.testing.assert_close(found, pickles[1][name], atol=1e-6, rtol=1e-6)


def of_version_2(name):
    return torch.load(STORED / f"v2/{name}.pt", weights_only=False)


@pytest.mark.filterwarnings("ignore:The model's symmetry", "ignore:This Hamiltonian has", "ignore:Seems like")
@pytest.mark.parametrize("name", sorted(of_version_2("objects-next-step").keys() - {"vmc"}))
def test_a_pickled_loop_of_version_2_meets_the_same_batch_and_goes_on(name):
    loops, kept = of_version_2("objects") | of_version_2("more-objects")["loops"], of_version_2("objects-next-step")
    model, hamiltonian, sampler, optimizer, schedule, observables = loops[name]
    samples = sampler.sample(model)
    energies = partial(hamiltonian.local_energy, model, samples)
    found = {
        "samples": samples,
        "energies": energies(),
        "observed": [each.local_values(model, samples) for each in observables],
    }
    optimizer.step(jacobian=log_derivatives(model, samples), local_energies=energies, weights=sampler.weights)
    schedule.step()
    if "parameters" in kept[name]:  # Those with a numeric rate.
        found["parameters"] = [each.detach() for each in model.parameters()]
    torch.testing.assert_close(found, kept[name], atol=1e-5, rtol=1e-5)


def test_pickled_values_of_version_2_are_whole():
    values = of_version_2("more-objects")["values"]
    assert torch.equal(values["jacobian"].dense(), values["dense"])
    assert (values["estimate"].error, values["metropolis"].n_walkers, values["autoregressive"].weights) == (0, 3, None)
    assert values["metropolis"].state_dict()["shape"] == [4]
    assert values["run"].sampler.draw(values["run"].model).kind == "equal"
    Trainer(max_steps=2, **QUIET).fit(values["vmc"])
    expected = of_version_2("objects-next-step")["vmc"]["parameters"]
    torch.testing.assert_close([each.detach() for each in values["vmc"].parameters()], expected)


@pytest.mark.parametrize("name", ["vmc", "vmc of spring"])
def test_a_pickled_lightning_module_trains_as_it_did(pickles, name):
    module = pickles[0]["values"][name]
    Trainer(max_steps=2, **QUIET).fit(module)
    torch.testing.assert_close([each.detach() for each in module.parameters()], pickles[1][name]["parameters"])


def test_pickled_values_are_whole(pickles):
    values = pickles[0]["values"]
    assert torch.equal(values["lattice"].symmetries(), Lattice.kagome(2).symmetries())
    assert repr(values["molecule"]) == repr(Molecule.named("N"))
    assert values["estimate"] == Estimate(-1.0, 0.1, 2.0, 1.5, 1.01)
    assert (values["diagnostics"].curvature, values["reference"].source) == (None, "exact; Lanczos")
    assert torch.equal(values["jacobian"].dense(), values["dense"])
    assert values["run"].sampler.sample(values["run"].model).shape[1] == values["run"].hamiltonian.n_sites


def test_pickles_of_version_3_are_whole():
    kept = torch.load(STORED / "v3/objects.pt", weights_only=False)
    torch.testing.assert_close(kept["hamiltonian"].local_energy(kept["model"], kept["samples"]), kept["energies"])
    assert kept["sampler"].draw(kept["model"]).kind == kept["samples"].kind == "importance"


@pytest.mark.filterwarnings("ignore:The walkers are not")
def test_a_run_in_a_sector_that_is_no_longer_the_default_stays_there_with_a_caveat(cli):
    shutil.copytree(STORED / "v3/one-sector", "run")
    for steps in (4, 5):
        assert "keeps to magnetization 0, since it began so" in cli(f"resume run --steps {steps}")[1]
    assert "Magnetization: all sectors" in cli("run --config run/config.yaml --out again")[1]
    old, new = load_run("run"), load_run("again")
    assert (old.hamiltonian.magnetization, new.hamiltonian.magnetization) == (0, None)
    with pytest.warns(UserWarning, match="saved at magnetization=0"):
        new.sampler.load_state_dict(old.sampler.state_dict())
    assert torch.equal(new.sampler.state_dict()["walkers"], old.sampler.state_dict()["walkers"])


@pytest.mark.parametrize(("version", "isym", "energy"), [(3, 0, -1.1372), (4, None, -0.5318)])
def test_a_run_of_an_fcidump_file_keeps_the_symmetries_that_it_had(cli, version, isym, energy):
    shutil.copytree(STORED / f"v{version}/fcidump", "run")
    for steps in (3, 4):
        assert cli(f"resume run --steps {steps}")[0] == 0
    assert yaml.safe_load(Path("run/config.yaml").read_text())["isym"] == isym
    assert json.loads(Path("run/result.json").read_text())["reference"] == pytest.approx(energy, abs=2e-4)


@pytest.mark.filterwarnings("ignore:The evolution should not")
def test_an_evolution_goes_on_from_its_checkpoint(cli):
    shutil.copytree(STORED / "v3/evolution", "quench")
    before = Path("quench/evolution.csv").read_text()
    command = f"evolve {STORED / 'v3/defaults'} --set field=2 --eval-batches 2 --observe magnetization-x --out quench"
    assert cli(f"{command} --time 0.04")[0] == 0
    assert Path("quench/evolution.csv").read_text().splitlines()[:-1] == before.splitlines()


@pytest.mark.slow
def test_a_projection_goes_on_from_its_state(cli):
    shutil.copytree(STORED / "v4/gfmc", "run")
    before = torch.load("run/gfmc.pt", weights_only=True)["projection"]
    assert "Going on" in cli("gfmc run --minutes 0.001")[1]
    after, result = (
        torch.load("run/gfmc.pt", weights_only=True)["projection"],
        json.loads(Path("run/gfmc.json").read_text()),
    )
    assert after["energies"][: len(before["energies"])] == before["energies"] != after["energies"]
    torch.testing.assert_close(after["jastrow"], before["jastrow"])
    assert after["observables"].keys() == {"correlations", "magnetization-x"}
    assert result["energy"] == pytest.approx(result["reference"], abs=0.1)


@pytest.mark.parametrize(
    ("module", "names"),
    {
        "_backflow": "Backflow",
        "_determinants": "Cusp Orbitals",
        "_ferminet": "FermiNet",
        "_ferminet_layers": "Cusp Mixing Orbitals",
        "_inputs": "Inputs",
        "_orbital_net": "OrbitalNet",
        "_phases": "WithPhase",
        "_psiformer": "AttentionBlock Psiformer",
        "_rbm": "RBM SymmetricRBM",
        "_slater": "SlaterProduct",
        "_symmetry": "Symmetrized",
        "_transformer": "VisionTransformer _Block",
    }.items(),
)
def test_every_class_of_a_released_model_is_found_where_its_pickles_look(module, names):
    for name in names.split():
        assert isinstance(pickle.loads(f"ctorch_prime_sr.models.{module}\n{name}\n.".encode()), type)
