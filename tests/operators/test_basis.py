"""The sign rule and the unit stay with a problem, and a call that cannot know the sign rule says so."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from lightning.pytorch import Trainer

from tests.helpers import Amplitudes, random_rbm
from tests.training.test_vmc import QUIET
from torch_prime_sr import Lattice, estimate_energy, lanczos_step
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.hamiltonians import Heisenberg, PauliHamiltonian, TransverseFieldIsing
from torch_prime_sr.observables import Magnetization, SpinCorrelation, estimate_observables
from torch_prime_sr.operators import sx, sy, sz
from torch_prime_sr.samplers import FullSum, MetropolisSampler, SpinSampler
from torch_prime_sr.spaces import Spins
from torch_prime_sr.training import VMC

RING = Lattice.chain(4)
# In the ground state of the ring of four, S·S is -1/2 on each bond.
ALONG_X = -1 / 6


def ground_state(hamiltonian):
    return Amplitudes(hamiltonian.space, np.linalg.eigh(hamiltonian.to_sparse().toarray())[1][:, 0])


def shuffling(**options):
    def shuffle(x, generator):
        return x.gather(1, torch.rand(x.shape, generator=generator).argsort(1))

    return MetropolisSampler(Spins(4, magnetization=0).random_states(2000), shuffle, burn_in=10, seed=0, **options)


def bond(space):
    return sx(space, 0) * sx(space, 1)


def test_a_space_that_stands_alone_gets_the_basis_from_any_other_part_or_a_warning():
    hamiltonian, wanted = Heisenberg(RING), {"xx": bond(Spins(4, magnetization=0))}
    model = ground_state(hamiltonian)
    with pytest.warns(UserWarning, match="xx: .* cannot tell which sign rule"):
        estimate_observables(model, wanted, shuffling(), 1)
    for others, sampler in [({}, shuffling(space=hamiltonian.space)), ({"H": hamiltonian}, shuffling())]:
        assert estimate_observables(model, wanted | others, sampler, 2)["xx"].mean == pytest.approx(ALONG_X, abs=0.02)
    Trainer(max_steps=1, **QUIET).fit(module := VMC(model, hamiltonian, shuffling(), observables=wanted))
    assert module.metrics["observables/xx"] == pytest.approx(ALONG_X, abs=0.02)


def test_local_values_warn_where_the_space_has_served_a_rotated_hamiltonian():
    space = Spins(4, magnetization=0)
    plain = sum(s(space, i) * s(space, j) for i, j in RING.bonds for s in (sx, sy, sz))
    bond(space).local_values(ground_state(plain), space.states())
    model = ground_state(plain.rotated([0, 2]))
    (sz(space, 0) * sz(space, 1)).local_values(model, space.states())
    with pytest.warns(UserWarning, match="Build it on hamiltonian.space"):
        bond(space).local_values(model, space.states())


def test_a_hamiltonian_on_another_ones_space_has_only_its_own_sign_rule():
    space = Heisenberg(RING).space
    plain = sum(s(space, i) * s(space, j) for i, j in RING.bonds for s in (sx, sy, sz))
    assert plain.needs_signs
    assert not plain.rotated(space.rotated_sites).needs_signs
    found = estimate_observables(ground_state(plain), {"xx": bond(plain.space)}, FullSum(plain))
    assert found["xx"].mean == pytest.approx(ALONG_X)


def test_parts_with_different_sign_rules_get_a_warning_unless_the_basis_is_known():
    before, after = TransverseFieldIsing(RING, 1), TransverseFieldIsing(RING, -1)
    model, wanted = ground_state(before), {"x": Magnetization(after, "x")}
    expected = estimate_observables(model, {"x": Magnetization(before, "x")}, FullSum(before))["x"].mean
    with pytest.warns(UserWarning, match="different sign rules"):
        estimate_observables(model, wanted, FullSum(before))
    assert evolve(model, after, FullSum(before), [0], observables=wanted).observables["x"].mean == pytest.approx(
        expected
    )
    with pytest.warns(UserWarning, match="does not tell which sign rule"):
        evolve(ground_state(Heisenberg(RING)), Heisenberg(RING, delta=0), shuffling(), [0], n_batches=1)


def test_a_metropolis_samplers_space_must_hold_its_walkers():
    with pytest.raises(ValueError, match="initial must hold states of the space"):
        shuffling(space=Spins(4, magnetization=2))


@pytest.mark.parametrize(("spin", "unit", "value"), [(None, "Pauli matrices", -2), (0.5, "spin operators", -0.5)])
def test_added_terms_keep_the_unit(spin, unit, value):
    hamiltonian = Heisenberg(RING, spin=spin)
    field = sum(1e-9 * sz(hamiltonian.space, site) for site in [*range(4)] * 10)
    for total in (hamiltonian + field, field + hamiltonian, 2 - (2 - hamiltonian), hamiltonian**1):
        found = estimate_observables(ground_state(total), {"c": (own := SpinCorrelation(total, 0, 1))}, FullSum(total))
        assert (found["c"].mean, own.unit) == (pytest.approx(value), unit)


def test_an_imaginary_part_is_reported_or_warned_of():
    class Raising:
        def local_values(self, model, samples):
            return (sx(space, 0) + 1j * sy(space, 0)).local_values(model, samples)

    space, observable = Spins(1), Raising()
    model, sampler = Amplitudes(space, [1, 1j]), FullSum(sz(space, 0))
    with pytest.warns(RuntimeWarning, match="imaginary part of up to 0.5"):
        estimate_observables(model, {"+": observable}, sampler)
    observable.is_hermitian = False
    assert estimate_observables(model, {"+": observable}, sampler)["+"].mean == pytest.approx(0.5j)


def test_a_hamiltonian_that_has_trained_a_model_settles_the_basis_of_its_space():
    for space, is_contested in ((Spins(4, magnetization=0), False), (Heisenberg(RING).space, True)):
        plain = sum(s(space, i) * s(space, j) for i, j in RING.bonds for s in (sx, sy, sz))
        model, states = ground_state(plain), space.states()
        torch.testing.assert_close(plain.local_energy(model, states), plain.local_values(model, states))
        wanted = {"xx": bond(space)}
        with pytest.warns(UserWarning, match="cannot tell") if is_contested else nullcontext():
            assert estimate_observables(model, wanted, shuffling(), 2)["xx"].mean == pytest.approx(ALONG_X, abs=0.02)
        weights = model(states).exp().abs().square()
        assert (weights @ bond(plain.space).local_values(model, states).real).item() == pytest.approx(ALONG_X)


@pytest.mark.parametrize("call", [estimate_energy, lanczos_step])
def test_an_energy_under_a_sampler_of_another_basis_gets_a_warning(call):
    rotated = Heisenberg(RING)
    with pytest.warns(UserWarning, match="different sign rules"):
        call(ground_state(rotated), Heisenberg(RING, sign_rule=False), FullSum(rotated))


def test_a_few_terms_of_another_unit_change_nothing():
    space = Spins(4)
    by_hand = sum(s(space, i) * s(space, j) for i, j in RING.bonds for s in (sx, sy, sz))
    assert SpinCorrelation(by_hand + TransverseFieldIsing(RING), 0, 1).unit == "spin operators"
    fields = PauliHamiltonian(4, [(1.0, "XX", (0, 1)), (1.0, "Z", (2,)), (1.0, "Z", (3,))])
    assert SpinCorrelation(fields + (sx(space, 0) + sx(space, 1)) * sz(space, 2) ** 2, 0, 1).unit == "Pauli matrices"
    assert SpinCorrelation(sz(space, 0) + TransverseFieldIsing(RING) + by_hand, 0, 1).unit == "Pauli matrices"


def test_a_hamiltonian_that_left_its_sector_open_serves_the_smallest():
    plain, twisted, fixed = Heisenberg(RING), Heisenberg(RING, twist=0.3), Heisenberg(RING, twist=0.3, magnetization=0)
    model = random_rbm(4, dtype=torch.complex128)
    assert twisted.magnetization is None
    assert estimate_energy(model, twisted, FullSum(plain)) == estimate_energy(model, fixed, FullSum(plain))
    assert (twisted + plain).ground_state_energy() == pytest.approx((fixed + plain).ground_state_energy())
    assert SpinSampler(twisted, rule="exchange").space == plain.space
    for other in (twisted + sx(twisted.space, 0), Heisenberg(RING, twist=0.3, magnetization=None)):
        with pytest.raises(ValueError, match="The sampler keeps to"):
            estimate_energy(model, other, FullSum(plain))
