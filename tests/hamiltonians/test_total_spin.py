"""Holding the total spin, against swaps made one by one and against PySCF's full CI."""

import copy
import json
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import yaml
from pyscf import fci

from tests.cli.test_resume import rows
from tests.cli.test_run import result
from tests.helpers import random_electrons, randomised, small_ferminet
from tests.operators.test_fcidump_states import file, valence
from torch_prime_sr import Lattice, Molecule, estimate_energy
from torch_prime_sr._cli.arguments import run_config
from torch_prime_sr._molecules import spin_swaps
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, FixedSpin, Heisenberg, Orthogonal
from torch_prime_sr.models import OrbitalNet
from torch_prime_sr.observables import Forces, SpinSquared
from torch_prime_sr.operators import from_fcidump
from torch_prime_sr.samplers import ElectronSampler

pytestmark = [pytest.mark.usefixtures("no_scratch_files"), pytest.mark.filterwarnings("ignore:The walkers are not")]
BORON, LITHIUM = Molecule.named("B"), Molecule.named("Li")
SMALL = "--walkers 16 --burn-in 10 --eval-batches 2 --width 8"


@pytest.fixture(autouse=True)
def _without_gradients(request):
    with torch.set_grad_enabled("cli" in request.fixturenames):
        yield


def swapped_ratio(model, x, first, second):
    order = list(range(x.shape[1]))
    order[first], order[second] = second, first
    (sign, logarithm), (new_sign, new) = model.signed(x), model.signed(x[:, order])
    return sign * new_sign * (new - logarithm).exp()


def test_the_swaps_are_those_of_single_forward_passes(backend):
    model, x = randomised(OrbitalNet(BORON, width=8), 0.2), random_electrons(20, BORON, torch.float32)
    with mock.patch.object(spin_swaps, "swap_ratios", wraps=spin_swaps.swap_ratios) as plain:
        found = spin_swaps.raised(BORON, model, x)
    each = torch.stack([1 - sum(swapped_ratio(model, x, up, down) for up in range(3)) for down in (3, 4)])
    torch.testing.assert_close(found, each[torch.arange(20) % 2, torch.arange(20)], rtol=2e-3, atol=2e-3)
    torch.testing.assert_close(SpinSquared(BORON).local_values(model, x), 0.75 + each.sum(0), rtol=2e-3, atol=4e-3)
    assert (plain.called, found.abs().median() > 0.05) == (backend == "torch", True)


def test_the_penalty_sets_in_on_a_mixed_state_and_stays_out_of_the_energy_and_the_forces():
    model, hamiltonian = small_ferminet(LITHIUM), ElectronicHamiltonian(LITHIUM)
    held, sampler = FixedSpin(hamiltonian), ElectronSampler(hamiltonian, 100, burn_in=50, seed=0)
    total = held.local_energy(model, x := sampler.sample(model))
    plain, said = held.without_penalty(total)
    torch.testing.assert_close(plain, hamiltonian.local_energy(model, x))
    torch.testing.assert_close(
        total - plain, said["spin_weight"] * (SpinSquared(LITHIUM).local_values(model, x) - 0.75)
    )
    assert said["spin_weight"] > 0
    # A probe returns with the same batch, and a new batch moves the weight.
    assert held.local_energy(model, x).equal(total)
    (twin := FixedSpin(hamiltonian)).load_state_dict(held.state_dict())
    assert held.local_energy(model, y := x.clone()).equal(twin.local_energy(model, y))
    assert held.without_penalty(total)[1]["spin_weight"] > said["spin_weight"]
    assert (
        estimate_energy(model, held, copy.deepcopy(sampler), 2).mean
        == estimate_energy(model, hamiltonian, sampler, 2).mean
    )
    assert Forces(held).local_values(model, x).equal(Forces(hamiltonian).local_values(model, x))


@pytest.mark.parametrize(("molecule", "n_looks"), [(LITHIUM, 2), (Molecule.named("Li", multiplicity=4), 0)], ids=str)
def test_a_pure_state_is_seldom_looked_at_and_one_without_spins_down_never(molecule, n_looks):
    model, held = (
        OrbitalNet(molecule, width=2, jastrow=False, backflow=False),
        FixedSpin(ElectronicHamiltonian(molecule)),
    )
    with mock.patch("torch_prime_sr.hamiltonians._total_spin.raised", wraps=spin_swaps.raised) as looks:
        for _ in range(20):
            total = held.local_energy(model, random_electrons(16, molecule, torch.float32))
    assert (looks.call_count, held.without_penalty(total)[1]["spin_weight"]) == (n_looks, 0)


def test_it_goes_around_a_penalty_for_lower_states():
    hamiltonian, (model, lower) = ElectronicHamiltonian(LITHIUM), (small_ferminet(LITHIUM) for _ in range(2))
    make = partial(ElectronSampler, hamiltonian, 20, burn_in=10)
    held, x = FixedSpin(Orthogonal(hamiltonian, [(lower, make())])), make().sample(model)
    plain, said = held.without_penalty(held.local_energy(model, x))
    torch.testing.assert_close(plain, hamiltonian.local_energy(model, x))
    assert said.keys() == {"penalty", "overlap_with_lower", "spin_weight", "spin_squared"}
    Orthogonal(hamiltonian, [(lower, make())]).load_state_dict(held.state_dict())
    with pytest.raises(TypeError, match="takes an ElectronicHamiltonian"):
        FixedSpin(Heisenberg(Lattice.chain(4)))


def lowest_of_spin(spin):
    integrals, irreps = valence()
    solver = fci.addons.fix_spin(fci.direct_spin1.FCI().set(verbose=0), ss=spin * (spin + 1))
    return solver.kernel(*integrals[:2], len(irreps), (2 + spin, 2 - spin), nroots=3)[0][0] + integrals.constant


def test_the_reference_of_a_file_is_the_lowest_level_of_that_spin(tmp_path):
    hamiltonian = from_fcidump(file(tmp_path / "f", 1), isym=0)
    assert hamiltonian.reference_energy().energy == pytest.approx(lowest_of_spin(1))
    assert FixedSpin(hamiltonian).reference_energy().energy == pytest.approx(lowest_of_spin(0))


@pytest.mark.slow
@pytest.mark.parametrize(("words", "spin"), [("", 0), ("--total-spin 1", 1), ("--total-spin free", 1)])
def test_a_file_whose_ground_state_is_a_triplet_gives_the_spin_that_is_asked_for(cli, words, spin):
    assert cli(f"run fcidump {file('f.fcidump', 4)} --steps 250 {words} --out run")[0] == 0
    found = result("run")
    assert found["energy"] == pytest.approx(lowest_of_spin(spin), abs=2e-3)
    assert found["reference"] == pytest.approx(lowest_of_spin(spin))
    assert (found["spin_squared"]["mean"], "caveat" in found) == (pytest.approx(spin * (spin + 1), abs=0.03), False)


@pytest.mark.slow
def test_singlet_carbon_stays_a_singlet_above_its_triplet(cli):
    cli("run molecule C --ecp ccecp --total-spin 0 --walkers 256 --steps 300 --eval-batches 100 --out run")
    found = result("run")
    assert abs(found["spin_squared"]["mean"]) < 0.03
    assert found["energy"] == pytest.approx(-5.4175 + 0.0464, abs=0.012)


@pytest.mark.slow
def test_a_mixed_state_gets_a_caveat_and_its_run_resumes_exactly(cli):
    command = f"run molecule Li {SMALL} --pretrain-steps 0 --schedule inverse-time --walkers 200 --eval-batches 20"
    cli(f"{command} --steps 4 --out whole")
    cli(f"{command} --steps 2 --out parts")
    cli("resume parts --steps 4")
    assert result("parts") == result("whole")
    assert rows("whole")[-1]["spin_weight"] > rows("whole")[0]["spin_weight"] > 0
    assert "and not 0.75, so higher spins are mixed in" in result("whole")["caveat"]
    assert "higher spins are mixed in" in cli("difference whole --minus -7.28")[1]
    cli(f"{command} --steps 1 --total-spin free --out free")
    assert "a mixture of spins" in json.loads(cli("evaluate free --json")[1])["caveat"]


@pytest.mark.parametrize(
    ("words", "multiplicity", "is_held"),
    [
        ("Li", 2, True),
        ("Li --total-spin 3/2", 4, True),
        ("Li --total-spin 1.5 --multiplicity 2", 4, True),
        ("C --total-spin 0", 1, True),
        ("Li --total-spin FREE", 2, False),
        ("Li --lr 0.02", 2, False),
        ("Li --lr 0.02 --multiplicity 2", 2, True),
        ("Li --orthogonal-to ground", 2, False),
        ("Li --orthogonal-to ground --total-spin 0.5", 2, True),
    ],
)
def test_the_settings_say_which_spin_is_held(words, multiplicity, is_held):
    problem = run_config(f"molecule {words} --model ferminet --width 8".split()).build(torch.device("cpu"))
    assert (problem.hamiltonian.molecule.multiplicity, problem.holds_spin) == (multiplicity, is_held)


@pytest.mark.parametrize(
    ("stored", "words", "expected"),
    [
        ({"multiplicity": 3, "total_spin": 1}, "--multiplicity 1", (1, "auto")),
        ({"multiplicity": 3, "total_spin": "free"}, "--multiplicity 1", (1, "auto")),
        ({"multiplicity": 3, "total_spin": "auto"}, "--total-spin 0", (None, 0)),
        ({"multiplicity": 1, "total_spin": "auto"}, "--total-spin free", (1, "free")),
        ({"multiplicity": 1, "total_spin": "auto"}, "--orthogonal-to ground", (1, "free")),
    ],
)
def test_a_flag_replaces_the_spin_of_a_stored_config(tmp_path, stored, words, expected):
    (path := tmp_path / "run.yaml").write_text(yaml.dump({"system": "molecule", "molecule": "C"} | stored))
    config = run_config(["--config", str(path), *words.split()])
    assert (config.multiplicity, config.total_spin) == expected


@pytest.mark.slow
def test_an_excited_singlet_starts_and_stays_one(cli):
    command = "run molecule He --walkers 200 --eval-batches 100"
    cli(f"{command} --steps 60 --out ground")
    cli(f"{command} --steps 100 --total-spin 0 --orthogonal-to ground --out singlet")
    found = result("singlet")
    assert (found["energy"], found["spin_squared"]["mean"]) == pytest.approx((-2.146, 0), abs=0.015)


@pytest.mark.parametrize(("version", "expected"), [(3, "free"), (4, "auto")])
def test_an_older_config_leaves_the_spin_free(tmp_path, version, expected):
    settings = {"version": version, "system": "molecule", "molecule": "C", "multiplicity": 1}
    (tmp_path / "run.yaml").write_text(yaml.dump(settings))
    assert run_config(["--config", str(tmp_path / "run.yaml")]).total_spin == expected


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("molecule C --total-spin 0.5", "one of 0, 1, 2, 3, or free"),
        ("molecule C --ecp ccecp --total-spin 3", "one of 0, 1, 2, or free"),
        ("molecule N2 --charge 1 --total-spin 0", "one of 0.5, 1.5, 2.5, ..., 6.5, or free"),
        ("molecule C --total-spin 0 --multiplicity 3", "below the spin projection 1 that multiplicity 3 sets"),
        ("molecule C --total-spin singlet", "expected 0, 0.5, 1"),
        ("molecule C --total-spin -1", "expected 0, 0.5, 1"),
        ("molecule C --total-spin 1e999", "expected 0, 0.5, 1"),
        ("fcidump triplet --total-spin 0", "the MS2 of triplet sets. Give --total-spin one of 1, 2, or free"),
    ],
)
def test_an_impossible_spin_is_refused_with_the_possible_ones(cli, words, message):
    file("triplet", 4, spin=2)
    status, _, errors = cli(f"run {words}")
    assert (status, errors.count("\n"), Path("runs").exists()) == (2, 1, False)
    assert message in errors
