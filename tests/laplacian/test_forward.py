import numpy as np
import pytest
import torch
from torch import nn

from tests.helpers import Custom, autograd_jacobian, random_electrons, small_ferminet
from tests.laplacian.test_rules import ZOO, assert_as_autograd, network, pairs
from torch_prime_sr import Molecule, forward_laplacian, log_derivatives, memory_budget
from torch_prime_sr._laplacian import jets
from torch_prime_sr._laplacian.reverse import reverse_laplacian
from torch_prime_sr._laplacian.tracking import Tracker
from torch_prime_sr.models import laplacian


@pytest.fixture
def x():
    return torch.randn(6, 4, 3, dtype=torch.float64)


def differences(model, x, step=1e-4):
    shifts = step * torch.eye(12, dtype=x.dtype).view(12, 4, 3)
    ahead, behind = (torch.stack([model(x + sign * shift) for shift in shifts], 1).detach() for sign in (1, -1))
    return ((ahead - behind) / (2 * step)).view_as(x), (ahead + behind - 2 * model(x).detach()[:, None]).sum(
        1
    ) / step**2


@pytest.mark.parametrize(
    "function",
    [
        lambda m, x: torch.linalg.slogdet(m.one(x).sin()[..., :4] + 2 * torch.eye(4))[1],
        lambda m, x: (-pairs(x).norm(dim=-1)).exp(),
        lambda m, x: torch.cdist(x, x),
        lambda m, x: torch.where(torch.eye(4) > 0, 0, pairs(x).square().sum(-1).sqrt()),
        lambda m, x: (x.norm(dim=-1) - 1.5).clamp(min=0).pow(1.5) + (x.norm(dim=-1) - 1.5).clamp(min=0).sqrt(),
    ],
    ids=["determinant", "zero vectors", "cdist", "masked root of zero", "roots of a cutoff"],
)
def test_where_autograd_is_no_witness_finite_differences_are(function, x):
    model = network(function)
    torch.testing.assert_close(forward_laplacian(model, x), differences(model, x), atol=1e-4, rtol=1e-4)


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return torch.from_numpy(np.sin(x.detach().numpy()))

    @staticmethod
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].cos()


def clamped_behind_autograds_back(model, x):
    hidden = 2 * x
    hidden.detach().clamp_(max=1)
    return hidden.sin()


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda m, x: x * Sine.apply(x), "autograd.Function Sine"), (clamped_behind_autograds_back, "detached view")],
)
def test_a_fall_back_is_right_and_names_its_cause_once(function, cause, x):
    model = network(function)
    with pytest.warns(UserWarning, match=cause):
        first = forward_laplacian(model, x)
    torch.testing.assert_close(first, reverse_laplacian(model, x))
    torch.testing.assert_close(forward_laplacian(model, x), first)


def test_a_wrong_rule_is_caught_even_behind_a_layer_that_starts_at_zero(x, monkeypatch):
    monkeypatch.setattr(
        "torch_prime_sr._laplacian.elementwise.chain", lambda jet, slope, _: jets.chain(jet, slope, None)
    )
    model = Custom(lambda m, x: m.last(x.sin()).sum((1, 2)), last=nn.Linear(3, 1))
    nn.init.zeros_(model.last.weight)
    with pytest.warns(UserWarning, match="otherwise than autograd"):
        forward_laplacian(model, x)


def test_derivatives_stay_sparse_until_electrons_are_mixed():
    def n_bytes(function, n_electrons):
        tracker = Tracker(measuring=True)
        model = Custom(
            lambda m, x: m.b(m.a(function(x)).tanh()).sin().flatten(1).sum(1), a=nn.Linear(3, 16), b=nn.Linear(16, 16)
        )
        tracker.derivatives(model, torch.randn(2, n_electrons, 3, dtype=torch.float64))
        return tracker.peak_bytes

    assert n_bytes(lambda x: x, 32) < 4.5 * n_bytes(lambda x: x, 8)
    assert n_bytes(pairs, 32) < 4.5**2 * n_bytes(pairs, 8)
    assert n_bytes(pairs, 8) < 1.2 * 8 * n_bytes(lambda x: x, 8)
    assert n_bytes(lambda x: x * x.mean(1, keepdim=True), 32) > 8 * n_bytes(lambda x: x, 32)


def test_chunks_follow_the_budget_and_the_input_is_left_alone():
    sizes, x = [], torch.randn(300, 4, 3, dtype=torch.float64)
    model = network(lambda m, x: sizes.append(len(x)) or ZOO["attention by hand"](m, x.mul_(1)))
    kept, whole = x.clone(), forward_laplacian(model, x)
    assert sizes[-1] == 300
    with memory_budget(3e7), torch.inference_mode():
        torch.testing.assert_close(forward_laplacian(model, x), whole)
    assert sizes[-1] <= 150
    assert torch.equal(x, kept)


def test_one_particle_and_two_dimensions():
    model = Custom(lambda _, x: (x - x.mean(1, keepdim=True) / 2).square().sum(-1).cos().prod(1))
    assert_as_autograd(model, torch.randn(5, 1, 3, dtype=torch.float64))
    assert_as_autograd(model, torch.randn(1, 3, 2, dtype=torch.float64))
    with pytest.raises(ValueError, match="n_electrons, 3"):
        forward_laplacian(model, torch.randn(5, 6, dtype=torch.float64))


def test_the_rules_for_hand_written_laplacians_still_serve():
    layer, x = nn.Linear(4, 3).double(), random_electrons(6, Molecule.named("Li"))

    def forward(_, x):
        singles = torch.cat([x, x.norm(dim=-1, keepdim=True)], -1)
        matrices = layer(singles).tanh() * (pairs(x).mean(2) + x)
        signs, logs = torch.stack([matrices, matrices.mT + 1], 1).slogdet()
        return (signs * logs.exp()).sum(1).abs().log()

    singles = laplacian.tanh(laplacian.linear(layer, torch.cat([laplacian.vector(x), laplacian.norm(x)], -1)))
    between = laplacian.vector(pairs(x))
    between.diagonal(dim1=2, dim2=3).zero_()
    factor = laplacian.pair_mean(between, slice(None)) + laplacian.spread(laplacian.vector(x))
    matrices = laplacian.multiply(laplacian.spread(singles), factor)
    shifted = matrices.mT.clone()
    shifted[0] += 1
    jet = laplacian.log_sum(*laplacian.log_determinant(torch.stack([matrices, shifted], 2)))
    torch.testing.assert_close((jet[1:-1].T.reshape(x.shape), jet[-1]), reverse_laplacian(Custom(forward), x))
    model = small_ferminet(Molecule.named("Li"))
    torch.testing.assert_close(model.gradient_and_laplacian(x), reverse_laplacian(model, x))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_a_scripted_part_is_differentiated_and_left_as_it_was(x):
    model = Custom(lambda m, x: m.b(m.a(x).tanh()).sum((1, 2)), a=torch.jit.script(nn.Linear(3, 4)), b=nn.Linear(4, 1))
    before = model(x)
    torch.testing.assert_close(forward_laplacian(model, x), reverse_laplacian(model, x))
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))
    assert torch.equal(model(x), before)


def behind_a_cutoff(operation):
    """Most samples, and so the median of the first trial, do not show the operation."""

    def forward(model, x):
        near = (1 - x[:, 0].square().sum(1)).clamp(min=0) ** 3
        return near * operation(model.layer(x[:, :3]).tanh()).flatten(1).sin().sum(1) - x.square().sum((1, 2))

    return Custom(forward, layer=nn.Linear(3, 3))


@pytest.mark.parametrize(
    "operation", [torch.linalg.matrix_exp, lambda h: torch.linalg.qr(h)[1], lambda h: torch.fft.rfft(h).abs()]
)
def test_a_backward_formula_that_writes_into_views_is_followed(operation):
    model, x = behind_a_cutoff(operation), torch.randn(32, 4, 3, dtype=torch.float64)
    torch.testing.assert_close(forward_laplacian(model, x), differences(model, x), atol=1e-4, rtol=1e-4)


def test_an_operation_that_no_test_has_shown_right_is_left_to_autograd(x, monkeypatch):
    monkeypatch.setattr("torch_prime_sr._laplacian.general.BY_AUTOGRAD", {"clamp"})
    with pytest.warns(UserWarning, match="the operation linalg_matrix_exp"):
        forward_laplacian(behind_a_cutoff(torch.linalg.matrix_exp), x)


@pytest.mark.parametrize("derivatives", [forward_laplacian, log_derivatives])
@pytest.mark.parametrize("name", ["bessel_j0", "airy_ai", "legendre_polynomial_p", "hermite_polynomial_he"])
def test_a_function_without_a_derivative_is_refused_unless_it_is_a_constant(derivatives, name, x):
    def special(values):
        return getattr(torch.special, name)(values, *[3] * ("polynomial" in name))

    with pytest.raises(ValueError, match=f"torch.special.{name}, which has no derivative"):
        derivatives(behind_a_cutoff(special), x)
    derivatives(behind_a_cutoff(lambda h: h * special(torch.ones(3))), x)
