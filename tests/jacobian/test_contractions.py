"""A product with a weight is factored however it is written."""

import copy

import pytest
import torch
from torch import einsum, nn
from torch.nn.functional import linear

from tests.helpers import Custom, autograd_jacobian, flat
from torch_prime_sr import SPRING, log_derivatives, memory_budget
from torch_prime_sr._jacobian.blocks import LinearBlock

# A function of the weight and of `(n, 24)`, the weight's shape, and whether it must be factored.
WAYS = {
    "@": (lambda w, x: x @ w, (24, 20), True),
    "@ square": (lambda w, x: (x @ w).tanh() @ w, (24, 24), True),
    "@ T": (lambda w, x: x @ w.T, (20, 24), True),
    "weight first": (lambda w, x: (w @ x.T).T, (20, 24), True),
    "weight before a batch": (lambda w, x: torch.matmul(w.mT, x[..., None]), (24, 20), True),
    "addmm": (lambda w, x: torch.addmm(x[:, :20], x, w.t().contiguous()), (20, 24), True),
    "mv": (lambda w, x: torch.stack([w.mv(each) for each in x]), (20, 24), True),
    "linear of a transpose": (lambda w, x: linear(x, w.transpose(0, 1)), (24, 20), True),
    "einsum": (lambda w, x: einsum("...i, oi -> ...o", x, w), (20, 24), True),
    "implicit einsum": (lambda w, x: einsum("io,ai", [w, x]), (24, 20), True),
    "heads": (lambda w, x: einsum("ni,hid->ndh", x, w).view(len(x), -1), (4, 24, 5), True),
    "merged heads": (lambda w, x: einsum("nhd,dho->no", x.view(-1, 4, 6), w.permute(2, 0, 1)), (4, 20, 6), True),
    "tensordot": (lambda w, x: torch.tensordot(x.view(-1, 4, 6), w, ([2, 1], [0, 2])), (6, 20, 4), True),
    "many positions": (lambda w, x: (x.view(-1, 6, 4, 1) * torch.arange(16) / 9).flatten(2) @ w, (64, 70), True),
    "both ways": (lambda w, x: (x @ w).tanh() @ w.T, (24, 24), False),
    "with itself": (lambda w, x: x @ (w @ w.T), (24, 20), False),
    "also elsewhere": (lambda w, x: x @ w + w.T[0, :20], (24, 20), False),
    "a weight for each site": (lambda w, x: einsum("nsi,sio->nso", x.view(-1, 4, 6), w), (4, 6, 20), False),
    "broadcast": (lambda w, x: einsum("ni,io->no", x[:, :1], w), (24, 20), False),
    "scaled addmm": (lambda w, x: torch.addmm(x[:, :20], x, w, alpha=2), (24, 20), False),
}


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=["real", "complex"])
@pytest.mark.parametrize("name", WAYS)
def test_the_rows_and_the_step_are_those_of_autograd(name, dtype):
    way, shape, is_factored = WAYS[name]

    def log_psi(m, x):
        values = way(m.w, x.to(dtype)).reshape(len(x), -1).tanh()
        return (values * torch.arange(values.shape[1]).cos()).sum(1)

    model, x = Custom(log_psi), torch.randn(7, 24, dtype=torch.float64)
    model.w = nn.Parameter(torch.randn(shape, dtype=dtype) / 10)
    twin, jacobian, expected = copy.deepcopy(model), log_derivatives(model, x), autograd_jacobian(model, x)
    assert any(isinstance(block, LinearBlock) for block in jacobian._matrix.blocks) == is_factored
    torch.testing.assert_close(jacobian.dense(), expected)
    ours, plain = SPRING(model.parameters()), SPRING(twin.parameters())
    for energies in torch.randn(2, 7):
        with memory_budget(4e6):
            ours.step(jacobian=log_derivatives(model, x), local_energies=energies)
        plain.step(jacobian=autograd_jacobian(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-9, rtol=0)


@pytest.mark.skipif("redispatch_function" not in vars(torch.overrides), reason="needs a newer torch")
def test_the_projections_inside_torchs_attention_are_factored():
    def log_psi(m, x):
        return m.attention(x, x, x)[0].tanh().sum((1, 2))

    model = Custom(log_psi, attention=nn.MultiheadAttention(16, 2, batch_first=True))
    x = torch.randn(5, 2, 16, dtype=torch.float64)
    jacobian = log_derivatives(model, x)
    assert [type(block) for block in jacobian._matrix.blocks] == [LinearBlock] * 2
    torch.testing.assert_close(jacobian.dense(), autograd_jacobian(model, x))
