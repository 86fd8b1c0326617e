"""Evolutions against the exponential of the matrix."""

import numpy as np
import pytest
import scipy.integrate
import torch
from torch import nn

from tests.helpers import Custom, exact_energy, flat, random_rbm
from torch_prime_sr import Lattice
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.hamiltonians import BoseHubbard, Heisenberg, Hubbard, TransverseFieldIsing
from torch_prime_sr.models import RBM, SymmetricRBM
from torch_prime_sr.observables import Magnetization
from torch_prime_sr.operators import number, sx, sz
from torch_prime_sr.samplers import FullSum, LatticeSampler

RING = Lattice.chain(4)
ISING = TransverseFieldIsing(RING)


class Table(nn.Module):
    """Holds any state, as its amplitudes, in complex or in real parameters."""

    def __init__(self, space, is_holomorphic=True):
        super().__init__()
        self.codes, self.encoded = space.encoded(space.states()), space.encoded
        values = 1 + 0.5 * torch.randn(space.n_states, dtype=torch.complex128)
        self.values = nn.Parameter(values if is_holomorphic else torch.view_as_real(values).clone())

    def forward(self, x):
        picks = (self.encoded(x)[:, None] == self.codes).to(self.values.dtype) @ self.values
        return (picks if picks.is_complex() else torch.complex(*picks.unbind(1))).log()


def exact(model, hamiltonian, times, observable, factor=-1j):
    fixed = None if callable(hamiltonian) else hamiltonian.to_sparse()
    at = hamiltonian if fixed is None else lambda _: fixed
    psi, matrix = model(observable.space.states()).exp().detach().numpy().astype(complex), observable.to_sparse()
    path = scipy.integrate.solve_ivp(
        lambda t, y: factor * (at(t) @ y), (0, times[-1]), psi, "DOP853", times, rtol=1e-12, atol=1e-14
    ).y
    return ((path.conj() * (matrix @ path)).sum(0) / (abs(path) ** 2).sum(0)).real


@pytest.mark.slow
def test_the_error_falls_with_the_tolerance():
    observable, errors = 2 * sx(ISING.space, 0), []
    for tolerance in (1e-3, 1e-5, 1e-7):
        torch.manual_seed(0)
        expected = exact(model := Table(ISING.space), ISING, [0.25, 0.5], observable)
        found = evolve(model, ISING, FullSum(ISING), [0.25, 0.5], observables={"x": observable}, tolerance=tolerance)
        errors.append(abs(found.observables["x"].mean.numpy() - expected).max())
    assert errors[2] < errors[1] / 10 < errors[0] / 100
    assert errors[2] < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("is_holomorphic", [True, False])
@pytest.mark.parametrize(
    "hamiltonian",
    [Heisenberg(Lattice.chain(3), spin=1), BoseHubbard(RING, 2.0, 2), Hubbard(Lattice.chain(3), 3.0, 1, 1)],
    ids=lambda each: type(each).__name__,
)
def test_any_space_and_any_complex_model(hamiltonian, is_holomorphic):
    space, times = hamiltonian.space, [0, 0.2, 0.4]
    observable, model = (sz if space.values.step < 0 else number)(space, 0), Table(space, is_holomorphic)
    expected = exact(model, hamiltonian, times, observable)
    found = evolve(model, hamiltonian, FullSum(hamiltonian), times, observables={"A": observable}, tolerance=1e-4)
    np.testing.assert_allclose(found.observables["A"].mean, expected, atol=2e-3)
    assert (found.times.tolist(), found.trusted_until, found.stopped) == (times, 0.4, None)


@pytest.mark.slow
def test_a_ramp_through_a_change_of_basis_has_no_drift():
    space, model, times = ISING.space, Table(ISING.space), [0.3, 0.6]
    x, bonds = sum(sx(space, each) for each in range(4)), TransverseFieldIsing(RING, 0).to_sparse()
    expected = exact(model, lambda t: bonds - 2 * (1 - 3 * t) * x.to_sparse(), times, x)
    found = evolve(
        model,
        lambda t: TransverseFieldIsing(RING, 1 - 3 * t),
        FullSum(ISING),
        times,
        observables={"x": x},
        tolerance=1e-4,
    )
    np.testing.assert_allclose(found.observables["x"].mean, expected, atol=3e-3)
    assert found.energy_drift.abs().max() < 0.02 < 0.5 < found.energy.mean.diff().abs()


@pytest.mark.slow
def test_imaginary_time_takes_a_real_model_to_the_ground_state():
    model = random_rbm(4, scale=0.05)
    expected = exact(model, ISING, [0.2], ISING, -1)
    found = evolve(model, ISING, FullSum(ISING), [0.2, 4], imaginary=True)
    assert float(found.energy.mean[0]) == pytest.approx(expected[0], abs=5e-3)
    assert exact_energy(model, ISING) == pytest.approx(ISING.ground_state_energy(), rel=1e-3)


@pytest.mark.slow
def test_walkers_follow_a_start_from_all_spins_along_z():
    ring = TransverseFieldIsing(Lattice.chain(6), 2.0)
    model, times, z = SymmetricRBM(ring.lattice, 3, torch.complex128), [0.1, 0.2, 0.3], 2 * sz(ring.space, 0)
    model.visible_bias.data += 5
    expected = exact(model, ring, times, z)
    found = evolve(
        model,
        ring,
        LatticeSampler(ring, 1000, power="auto", seed=0),
        times,
        n_batches=10,
        observables={"z": Magnetization(ring)},
    )
    np.testing.assert_allclose(found.observables["z"].mean, expected, atol=0.03)
    assert expected[-1] < 0.7


@pytest.mark.slow
def test_a_model_that_is_too_small_is_distrusted_before_it_is_wrong():
    ring = TransverseFieldIsing(Lattice.chain(8), 1.0)
    model, times, x = RBM(8, 1 / 8, torch.complex128), np.linspace(0, 0.6, 13), 2 * sx(ring.space, 0)
    expected = exact(model, ring, times, x)
    with pytest.warns(RuntimeWarning, match="should not be trusted after"):
        found = evolve(model, ring, FullSum(ring), times, observables={"x": x})
    is_wrong = abs(found.observables["x"].mean.numpy() - expected) > 0.05
    assert found.trusted_until < times[is_wrong].min()


@pytest.mark.slow
def test_a_step_that_shrinks_to_nothing_keeps_what_was_computed():
    class Singular:
        def __init__(self, time):
            self.time = time

        def local_energy(self, model, samples):
            return ISING.local_values(model, samples) * (1 if self.time < 0.15 else torch.nan)

    with pytest.warns(RuntimeWarning, match="step shrank"):
        found = evolve(model := Table(ISING.space), Singular, FullSum(ISING), [0, 0.1, 0.2])
    assert (found.times.tolist(), "time 0.15" in found.stopped) == ([0, 0.1], True)
    assert flat(model).isfinite().all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"model": RBM(4)}, "cannot hold a phase"),
        ({"model": Custom(lambda _, x: 1j * x.sum(1))}, "no trainable"),
        *(({"times": each}, "must increase") for each in ([0, 2, 1], [0, 1, 1], [-1, 0], [])),
        ({"times": 2.0}, "list of numbers"),
        ({"hamiltonian": Heisenberg(RING)}, "one Hamiltonian"),
        ({"hamiltonian": 1j * sx(ISING.space, 0)}, "not Hermitian"),
        ({"hamiltonian": lambda time: time}, "must return a Hamiltonian"),
        ({"tolerance": 0}, "tolerance"),
    ],
)
def test_bad_input_names_its_cure(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evolve(
            **{"model": Table(ISING.space), "hamiltonian": ISING, "sampler": FullSum(ISING), "times": [0.1]} | changes
        )
