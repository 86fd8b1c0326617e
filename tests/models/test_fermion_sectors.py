"""Projections of fermions, with their signs."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.helpers import amplitudes, autograd_jacobian, exact_energy, random_backflow
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr._lattices.lattice import crystal_of
from torch_prime_sr._lattices.sectors import sectors_at
from torch_prime_sr.hamiltonians import Hubbard
from torch_prime_sr.models import Backflow, Symmetrized
from torch_prime_sr.operators import create, destroy

RING = Lattice.chain(4)
HUBBARD = Hubbard(RING, 4.0, 2, 2)
SPACE = HUBBARD.space


def exchange(first, second):
    """The operator that exchanges two modes."""
    hop = create(SPACE, *first) * destroy(SPACE, *second)
    counts = sum(create(SPACE, *each) * destroy(SPACE, *each) for each in (first, second))
    return 1 + hop + hop.adjoint() - counts


@pytest.mark.slow
@pytest.mark.parametrize("parity", [1, -1])
@pytest.mark.parametrize("turns", [0, 1, 2])
def test_a_projection_has_its_quantum_numbers_under_the_operators(turns, parity):
    model = Symmetrized(random_backflow(RING, 2, 2), RING, True, wavevector=turns * math.pi / 2, spin_parity=parity)
    psi = amplitudes(model, SPACE.states()) if turns != 1 else model(SPACE.states()).exp().detach().numpy()
    assert hasattr(model, "signed") == (turns != 1)
    swaps = [exchange((site, spin), (site + 1, spin)).to_sparse() for site in range(3) for spin in ("up", "down")]
    shifted = psi
    for each in swaps[::-1]:
        shifted = each @ shifted
    assert np.vdot(psi, shifted) / np.vdot(psi, psi) in [pytest.approx(1j**each) for each in (turns, -turns)]
    flip = math.prod(exchange((site, "up"), (site, "down")) for site in range(4))
    np.testing.assert_allclose(flip.to_sparse() @ psi, parity * psi, atol=1e-10)
    x = SPACE.states()[np.argsort(-abs(psi))[:4].copy()]
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize("turns", [0, 1])
def test_the_projected_mean_field_has_the_energy_of_its_model(turns):
    sector = replace(next(sectors_at(crystal_of(RING), [turns * math.pi / 2])), spin_parity=-1)
    energy, orbitals = HUBBARD.mean_field.projected(sector, HUBBARD.mean_field_orbitals())
    determinant = Backflow(RING, 2, 2, 2, orbitals=orbitals)
    determinant.orbitals.weight.data.zero_()
    model = Symmetrized(
        determinant, RING, True, symmetries=sector.symmetries, characters=sector.characters, spin_parity=-1
    )
    assert exact_energy(model, HUBBARD) == pytest.approx(energy, abs=1e-8)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("counts", [(4, 3), (5, 0), (3, None)])
def test_the_compiled_determinants_are_torchs(dtype, counts):
    model = random_backflow(Lattice.chain(7), *counts, n_determinants=2, dtype=dtype)
    x = model.space.random_states(150, dtype=dtype)
    signs, logs = model.signed(x)
    with torch.no_grad():
        fast_signs, fast_logs = model.signed(x)
    assert torch.equal(signs, fast_signs)
    torch.testing.assert_close(fast_logs, logs.detach(), atol=3e3 * torch.finfo(dtype).eps * 10, rtol=0)


def test_complex_orbitals_hold_a_twisted_free_ground_state():
    free = Hubbard(Lattice.chain(5), 0.0, 2, 1, twist=0.9)
    model = Backflow(free.lattice, 2, 1, 2, orbitals=free.mean_field_orbitals())
    model.orbitals.weight.data.zero_()
    x = free.space.states()
    torch.testing.assert_close(
        free.local_energy(model, x), torch.full((len(x),), free.ground_state_energy() + 0j, dtype=torch.complex128)
    )
    torch.testing.assert_close(log_derivatives(model, x[:4]).dense(), autograd_jacobian(model, x[:4]))
