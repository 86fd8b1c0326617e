import random

import pytest
import torch
from torch import nn
from torch.nn import functional

from tests.helpers import Custom
from torch_prime_sr import forward_laplacian
from torch_prime_sr._laplacian.reverse import reverse_laplacian

FIRST, SECOND = torch.triu_indices(4, 4, 1)
EYE = torch.eye(4, dtype=torch.float64)


def pairs(x):
    return x[:, :, None] - x[:, None]


def filled(x):
    out = torch.zeros(len(x), 4, 4, dtype=x.dtype)
    out[:, :, :3] = x.sin()
    out[:, 1:, 3] += x[:, :3, 0] * x[:, 1:, 1]
    out[:, 0, 0] = 0.5
    return out.flatten(1).cumsum(1)


def written_through_a_view(x):
    hidden = x * 2
    row = hidden[:, 1]
    hidden.add_(x.cos())
    row.add_(x[:, 0].square())
    return hidden.mul_(3).tanh_() * x


def overwritten_factor(x):
    factor = x.detach().sin() + 2
    product = (x + 1).square() * factor.clone()
    total = x.sin() + 0
    total += product
    total.unsqueeze_(1)
    return total


def shifted_without_grad(x):
    with torch.no_grad():
        scale = x[:, 0].cos()
    return x * scale[:, None]


def looped(x):
    return sum(1 / (1 + (x[:, i] - x[:, j]).norm(dim=-1)) for i in range(4) for j in range(i))


# Each takes a model, with a few layers, and electrons (n, 4, 3).
ZOO = {
    "perceptron": lambda m, x: m.wide(functional.silu(m.flat(x.flatten(1)))),
    "folded batch": lambda m, x: m.one(x.reshape(-1, 3)).tanh().view(len(x), 4, 8).mean(1),
    "encoder": lambda m, x: m.encoder(m.one(x)),
    "encoder in eval mode": lambda m, x: m.encoder.eval()(m.one(x)),
    "attention by hand": lambda m, x: (m.one(x) @ m.wide(m.one(x)).mT / 3).softmax(-1) @ m.one(x).tanh(),
    "causal attention": lambda m, x: functional.scaled_dot_product_attention(m.one(x), m.one(x), x, is_causal=True),
    "masked attention": lambda m, x: (x @ x.mT).masked_fill(EYE.bool(), -torch.inf).softmax(-1) @ x,
    "einsum": lambda m, x: torch.einsum("nid,njd,dk->nijk", x.sin(), x, m.one.weight.T),
    "norms": lambda m, x: m.norm(m.one(x)) * functional.rms_norm(m.one(x), [8]) + functional.normalize(m.one(x)),
    "group norm": lambda m, x: functional.group_norm(m.one(x), 2),
    "distances": lambda m, x: (pairs(x) + EYE[..., None]).norm(dim=-1) * (1 - EYE),
    "pair stream": lambda m, x: functional.gelu(m.one(pairs(x))).mean(2) * m.one(x - x.mean(1, keepdim=True)),
    "indexed pairs": lambda m, x: (x[:, FIRST] - x[:, SECOND]).square().sum(-1).sqrt(),
    "upper triangle": lambda m, x: pairs(x)[:, FIRST, SECOND].norm(dim=-1) + (x @ x.mT).triu(1).sum((1, 2))[:, None],
    "masked pairs": lambda m, x: pairs(x)[:, ~EYE.bool()].exp(),
    "repeats": lambda m, x: torch.cat([x[:, None].repeat(1, 4, 1, 1), x[:, :, None].expand(-1, -1, 4, -1)], -1).prod(3),
    "sorting": lambda m, x: x.sort(1).values * x.gather(1, x.argsort(1, descending=True)) + x.topk(1, 1).values,
    "extremes": lambda m, x: x.amax(1) * x.min(1).values + torch.maximum(x[:, 0], x[:, 1]) * x.abs().amin(1),
    "kinks": lambda m, x: x.relu() * x.clamp(-0.5, 0.5) + torch.where(x > 0, x.sin(), x.square()) * x.abs(),
    "shifts": lambda m, x: x.logsumexp(1) * x.log_softmax(-1)[:, 0] + (x - x.amax(1, True).detach()).exp().sum(1),
    "functions": lambda m, x: functional.softplus(x) * x.erf() + functional.elu(x).asinh() * functional.logsigmoid(x),
    "powers": lambda m, x: (2 + x.cos()) ** x + 2**x + (1 + x * x) ** -1.5 + (3 - x.sin()).rsqrt() + x.exp().log1p(),
    "two arguments": lambda m, x: torch.atan2(x[..., 0], x[:, :1, 1]) * x[..., 1].hypot(x[..., 2]),
    "statistics": lambda m, x: x.std(1) * x.var(1, unbiased=False) + x.prod(1),
    "pieces": lambda m, x: torch.stack(
        [a * b for a, b in zip(x.unbind(1), x.flip(1).roll(1, 2).unbind(1), strict=True)]
    ).sum(0),
    "splits": lambda m, x: torch.linalg.cross(*x.chunk(2, 1)) * functional.pad(x, (0, 0, 1, 0), value=2.0)[:, :2],
    "convolution": lambda m, x: m.convolution(x),
    "determinants": lambda m, x: torch.linalg.slogdet(m.one(x).tanh()[..., :4])[1] + (x.mT @ x).det(),
    "blocks": lambda m, x: sum(each[..., :2].sin().slogdet().logabsdet for each in x.split([2, 2], 1)),
    "inverse": lambda m, x: (
        torch.linalg.solve(x @ x.mT + EYE, x) + torch.linalg.inv(x @ x.mT + EYE).diagonal(0, 1, 2)[..., None]
    ),
    "eigenvalues": lambda m, x: torch.linalg.eigvalsh(x.mT @ x),
    "complex": lambda m, x: (torch.complex(x, x.flip(1)).sin() * (1j * x).exp().conj()).log() + (x + 1j).abs(),
    "complex determinant": lambda m, x: (1j * m.one(x)[..., :4]).exp().det().log(),
    "precision": lambda m, x: x.to(torch.complex128).square().real.double(),
    "detached": lambda m, x: x * x.detach()[:, :1],
    **{
        each.__name__: lambda m, x, each=each: each(x)
        for each in (filled, written_through_a_view, overwritten_factor, shifted_without_grad, looped)
    },
}


def network(function):
    """End in a smooth function of a random sum, so that every entry's gradient and Laplacian count."""

    def forward(model, x):
        features = function(model, x).reshape(len(x), -1)
        weights = torch.arange(features.shape[1], dtype=x.dtype).sin() + 0.3
        return ((features * weights).sum(1) / 4).sin() + features.cos().mean(1)

    layers = {"one": nn.Linear(3, 8), "wide": nn.Linear(8, 8), "flat": nn.Linear(12, 8), "norm": nn.LayerNorm(8)}
    encoder = nn.TransformerEncoderLayer(8, 2, 8, 0.0, activation="gelu", batch_first=True)
    return Custom(forward, **layers, encoder=encoder, convolution=nn.Conv1d(4, 2, 2))


def assert_as_autograd(model, x):
    """A fall back would warn, and so fail."""
    for found, expected in zip(forward_laplacian(model, x), reverse_laplacian(model, x), strict=True):
        assert expected.abs().max() > 0
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=1e-10 * float(expected.abs().max()))


@pytest.mark.parametrize("name", ZOO)
def test_a_network_as_users_write_it(name):
    model = network(ZOO[name])
    model.encoder.train("eval" not in name)
    assert_as_autograd(model, torch.randn(6, 4, 3, dtype=torch.float64))


# Each takes two tensors (n, 4, 4) and gives a third.
STEPS = [
    lambda a, b: a.tanh() + b,
    lambda a, b: a * b.sigmoid(),
    lambda a, b: a / (1 + b.square()),
    lambda a, b: a - 0.5 * b.mT,
    lambda a, b: a @ b / 4,
    lambda a, b: a.softmax(1) * b,
    lambda a, b: a + b.mean(1, keepdim=True),
    lambda a, b: a * b.sum(2, keepdim=True).sin(),
    lambda a, b: torch.cat([a[:, :1], b[:, 1:]], 1),
    lambda a, b: torch.cat([a[..., :2], b[:, :1, 2:].expand(-1, 4, -1)], 2),
    lambda a, b: a.reshape(-1, 2, 8).cos().reshape(-1, 4, 4),
    lambda a, b: a[:, [2, 0, 3, 1]] - b,
    lambda a, b: (a[:, :, None] - b[:, None]).sin().mean(2),
    lambda a, b: a.diagonal(0, 1, 2)[..., None] * b,
    lambda a, b: functional.layer_norm(a, [4], eps=0.1),
    lambda a, b: a.clone().index_add_(1, torch.tensor([0, 0]), b[:, :2]),
    lambda a, b: torch.einsum("nij,nkj->nik", a, b).sin(),
    lambda a, b: a + (b @ b.mT + EYE).slogdet()[1][:, None, None],
    lambda a, b: (a.square() + 1).norm(dim=1, keepdim=True) * b,
]


@pytest.mark.parametrize("seed", range(30))
def test_a_random_composition(seed):
    def composed(model, x):
        draw = random.Random(seed)
        known = [model.one(x)[..., :4], pairs(x)[..., 0], torch.cat([x, x[..., :1].sin()], -1)]
        for _ in range(6):
            known.append(draw.choice(STEPS)(draw.choice(known[-2:]), draw.choice(known)))
        return known[-1] + known[-2]

    assert_as_autograd(network(composed), torch.randn(5, 4, 3, dtype=torch.float64))
