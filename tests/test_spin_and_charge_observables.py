"""Total spin, dimer correlations and the charge structure factor, in states whose values are known."""

import math
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.cli.test_run import result
from tests.helpers import Amplitudes, amplitudes, random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr.hamiltonians import TJ, BoseHubbard, FermionHamiltonian, Heisenberg, Hubbard
from torch_prime_sr.models import SlaterProduct
from torch_prime_sr.observables import ChargeStructureFactor, DimerCorrelation, SpinSquared, estimate_observables
from torch_prime_sr.operators import from_fcidump
from torch_prime_sr.operators._connections import Connections
from torch_prime_sr.samplers import DirectSampler, FullSum

RING = Lattice.chain(6)
H2 = Path(__file__).parent / "stored/v4/fcidump/h2.fcidump"


def eigenstate(hamiltonian, level=0):
    return Amplitudes(hamiltonian.space, np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, level])


def exact_mean(observable, model, hamiltonian):
    return estimate_observables(model, {"it": observable}, FullSum(hamiltonian))["it"].mean


@pytest.mark.parametrize(
    ("make", "level", "expected"),
    [
        (lambda: Heisenberg(RING), 0, 0),
        (lambda: Heisenberg(RING), 1, 2),
        (lambda: Heisenberg(RING, coupling=-1), 0, 12),
        (lambda: Heisenberg(Lattice.chain(3, periodic=False), spin=1), 0, 2),
        (lambda: Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2), 1, 2),
        (lambda: Hubbard(Lattice.chain(3), 4, 1, 1, twist=0.7), 0, 0),
        (lambda: TJ(Lattice.square(2), 0.01, 2, 1), 0, 3.75),  # Nagaoka's ferromagnet.
        (lambda: from_fcidump(H2, isym=0), 0, 0),
        (lambda: from_fcidump(H2, isym=0), 1, 2),
    ],
)
def test_the_total_spin_of_an_eigenstate(make, level, expected):
    hamiltonian = make()
    found = exact_mean(SpinSquared(hamiltonian), eigenstate(hamiltonian, level), hamiltonian)
    assert found == pytest.approx(expected, abs=1e-8)


def test_they_follow_a_model_into_another_basis_and_through_a_pickle():
    plain, rotated, model = Heisenberg(RING, sign_rule=False), Heisenberg(RING), random_rbm(6, dtype=torch.complex128)
    for make in (SpinSquared, lambda hamiltonian: DimerCorrelation(hamiltonian, (0, 1), (3, 4))):
        moved = pickle.loads(pickle.dumps(make(plain))).in_basis(rotated.rotated_sites)
        assert exact_mean(moved, model, rotated) == pytest.approx(exact_mean(make(rotated), model, rotated))
        assert exact_mean(moved, model, rotated) != pytest.approx(exact_mean(make(plain), model, plain))


def test_a_product_of_singlets_has_connected_correlations_only_between_them():
    chain = Heisenberg(Lattice.chain(4, periodic=False), j2=0.5, spin=0.5)  # The Majumdar-Ghosh point.
    model = eigenstate(chain)
    assert exact_mean(DimerCorrelation(chain, (0, 1), (2, 3)), model, chain) == pytest.approx(0, abs=1e-9)
    found = exact_mean(DimerCorrelation(chain, (1, 2), np.array([(0, 3), (1, 2), (2, 3)])), model, chain)
    assert found.tolist() == pytest.approx([3 / 16, 3 / 16, 0], abs=1e-9)


@pytest.mark.slow
def test_the_error_bar_of_a_dimer_correlation_is_its_scatter():
    hamiltonian, model = Heisenberg(RING), random_rbm(6, scale=0.1)
    sampler, wanted = DirectSampler(hamiltonian, 300, seed=0), {"d": DimerCorrelation(hamiltonian, (0, 1), (3, 4))}
    found = [estimate_observables(model, wanted, sampler, 1)["d"] for _ in range(60)]
    assert np.std([each.mean for each in found]) == pytest.approx(np.mean([each.error for each in found]), rel=0.3)


def test_dimer_correlations_lie_at_the_middles_of_the_bonds():
    def places(lattice):
        return np.array(offers_of(Heisenberg(lattice))["dimer-correlations"]().points["positions"])

    patch = Lattice.triangular(2, 3, periodic=False)
    middles = patch.positions[torch.tensor(patch.bonds)].mean(1).numpy()
    np.testing.assert_allclose(places(patch), middles - middles[0], atol=1e-9)
    # The second bond closes the ring.
    assert places(Lattice.chain(5))[:, 0] == pytest.approx([0, -1, 1, 2, -2])


def test_the_charge_structure_factor_of_a_fermi_sea():
    # A step of 2π m / 6 takes m of the three up spins out of their sea, and always the one down spin.
    free = Hubbard(Lattice.chain(6), 0, 3, 1)
    model = eigenstate(free)
    found = [exact_mean(ChargeStructureFactor(free, step * math.pi / 3), model, free) for step in range(4)]
    assert found == pytest.approx([0, (1 + 1) / 6, (2 + 1) / 6, (3 + 1) / 6], abs=1e-9)


@pytest.mark.parametrize("is_fermionic", [False, True])
def test_fast_updates_give_the_values_of_forward_passes(is_fermionic, backend, monkeypatch):
    ring = Lattice.chain(4)
    hamiltonian = Hubbard(ring, 4, 2, 2) if is_fermionic else Heisenberg(ring)
    model = (
        SlaterProduct(hamiltonian.space, torch.randn(2, 4, 2).double().unbind(), random_rbm(8))
        if is_fermionic
        else random_rbm(4)
    )
    states = hamiltonian.basis_states()
    psi = amplitudes(model, states)
    states = states[abs(psi) > 1e-3 * abs(psi).max()]
    observables = SpinSquared(hamiltonian), DimerCorrelation(hamiltonian, (0, 1), ring.bonds)
    plain = [observable.local_values(Amplitudes(hamiltonian.space, psi), states).real for observable in observables]
    monkeypatch.delattr(Connections, "_ratios_by_forward_passes")
    torch.testing.assert_close([observable.local_values(model, states).real for observable in observables], plain)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SpinSquared(RING), "or the Hamiltonian of a lattice"),
        (lambda: SpinSquared(BoseHubbard(RING, 1, 2)), "particles with spin"),
        (lambda: SpinSquared(FermionHamiltonian(4, [(1, "n", (0,))], 2)), "n_up, n_down"),
        (lambda: DimerCorrelation(RING, (0, 1), (2, 3)), "Hamiltonian first"),
        (lambda: DimerCorrelation(Heisenberg(RING), (0, 1, 2), (2, 3)), "bond must be a pair"),
        (lambda: DimerCorrelation(Heisenberg(RING), (0, 1), []), "other must be a pair"),
        (lambda: DimerCorrelation(Heisenberg(RING), (0, 1), [(2, 6)]), "out of range"),
        (lambda: ChargeStructureFactor(Heisenberg(RING), 0), "takes Hubbard"),
        (lambda: ChargeStructureFactor(from_fcidump(H2), 0), "positions="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The walkers are not", "ignore:A few rare samples")
def test_the_command_line_measures_them(cli):
    names = "spin dimer-correlations charge-structure-factor"
    command = "run hubbard --lattice chain:4 --open --steps 80 --eval-batches 20"
    assert cli(f"{command} --observe {names} --out run")[0] == 0
    hamiltonian = Hubbard(Lattice.chain(4, periodic=False), 4, 2, 2)
    for name in names.split():
        exact = exact_mean(offers_of(hamiltonian)[name]().observable, eigenstate(hamiltonian), hamiltonian)
        np.testing.assert_allclose(result("run")["observables"][name]["mean"], exact, atol=0.04)
    # The lowest state of this file's symmetry is a triplet.
    assert cli(f"run fcidump {H2} --steps 100 --observe spin --out singlet")[0] == 0
    assert result("singlet")["observables"]["spin"]["mean"] == pytest.approx(0, abs=0.02)
    assert cli(f"run fcidump {H2} --steps 100 --observe spin --total-spin free --out h2")[0] == 0
    assert result("h2")["observables"]["spin"]["mean"] == pytest.approx(2, abs=0.02)
