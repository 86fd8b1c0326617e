import pytest
import torch

from tests.helpers import Opaque, autograd_jacobian, random_rbm, random_spins, randomised
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import SymmetricRBM, Symmetrized
from torch_prime_sr.samplers import SpinSampler

KAGOME = Lattice.kagome(2)
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])


def is_invariant(model, group, x):
    return all(torch.allclose(model(x[:, images]).exp(), model(x).exp(), atol=0) for images in group)


@DTYPES
def test_the_symmetric_rbm_has_the_symmetries_it_is_given(dtype):
    x, box = random_spins(5, 12), Lattice.square(3, 4, periodic=False)
    by_default = randomised(SymmetricRBM(KAGOME, 2, dtype))
    assert is_invariant(by_default, KAGOME.translations(), x)
    assert not is_invariant(by_default, KAGOME.point_group(), x)
    assert is_invariant(
        randomised(SymmetricRBM(KAGOME, 4, dtype, symmetries=KAGOME.symmetries())), KAGOME.symmetries(), x
    )
    assert is_invariant(randomised(SymmetricRBM(box, 1, dtype)), box.point_group(), x)


@DTYPES
@pytest.mark.parametrize("make", [TransverseFieldIsing, Heisenberg])
@pytest.mark.usefixtures("backend")
def test_the_symmetric_rbms_fast_paths_match_the_general_ones(dtype, make):
    lattice = Lattice.honeycomb(2, 3)
    model, hamiltonian = randomised(SymmetricRBM(lattice, 2, dtype), 0.15), make(lattice)
    assert model.spin_shortcuts() is not None
    x, general = (SpinSampler(hamiltonian, 20, seed=0, burn_in=30).sample(each) for each in (model, Opaque(model)))
    assert torch.equal(x, general)
    torch.testing.assert_close(hamiltonian.local_energy(model, x), hamiltonian.local_energy(Opaque(model), x))
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


@DTYPES
def test_the_wrapper_averages_amplitudes(dtype):
    inner, x, group = random_rbm(12, dtype=dtype), random_spins(4, 12), KAGOME.symmetries()
    model = Symmetrized(inner, KAGOME, spin_inversion=True)
    expected = torch.stack([inner(sign * x[:, images]).exp() for images in group for sign in (1, -1)]).mean(0)
    torch.testing.assert_close(model(x).exp(), expected)
    assert is_invariant(model, group, x)
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))
    inner.visible_bias.data += 500
    assert model(x).isfinite().all()


@pytest.mark.parametrize(
    ("symmetries", "message"), [([[0, 1, 2], [1, 2, 0]], "form a group"), ([[0, 1, 1]], "permutation")]
)
def test_what_is_not_a_group_is_refused(symmetries, message):
    with pytest.raises(ValueError, match=message):
        SymmetricRBM(Lattice.chain(3), symmetries=symmetries)
