import pytest
import torch

from tests.helpers import autograd_jacobian, random_spins, randomised
from tests.models.test_symmetry import is_invariant
from torch_prime_sr import Lattice, log_derivatives
from torch_prime_sr.models import VisionTransformer


@pytest.mark.parametrize(
    ("lattice", "patch"),
    [
        (Lattice.square(6, 4), 2),
        (Lattice.square(8, 1), 2),
        (Lattice.chain(9), 3),
        (Lattice.kagome(3, 2), 1),
        (Lattice.honeycomb(4, 2), 2),
        (Lattice.cubic(4, 2, 2), 2),
        (Lattice.square(4, periodic=False), 2),
    ],
)
def test_it_is_complex_and_invariant_under_translations_alone(lattice, patch):
    model, x = randomised(VisionTransformer(lattice, 4, 2, 2, patch)), random_spins(6, lattice.n_sites)
    assert model(x).imag.std() > 0
    assert is_invariant(model, lattice.translations(), x)
    assert not is_invariant(model, lattice.point_group(), x)


def test_its_jacobian_is_traced_without_a_warning_and_matches_autograd():
    model, x = randomised(VisionTransformer(Lattice.square(4), 4, 2, 2)), random_spins(4, 16)
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize(
    ("lattice", "options", "message"),
    [
        (Lattice.square(3), {}, "patch must divide"),
        (Lattice.square(4), {"width": 7}, "multiple of n_heads"),
        (Lattice(2, [(0, 1)]), {}, "built-in lattice"),
    ],
)
def test_bad_input_is_refused(lattice, options, message):
    with pytest.raises(ValueError, match=message):
        VisionTransformer(lattice, **options)


def test_one_that_cannot_fit_is_refused_before_it_is_built(cli):
    with pytest.raises(MemoryError, match="smaller width"):
        VisionTransformer(Lattice.square(4), width=6 * 10**6)
    assert "smaller model" in cli("run tfi --lattice square:4 --model vit --width 600000")[2]
