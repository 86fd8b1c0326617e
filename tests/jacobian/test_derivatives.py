import copy

import pytest
import torch
from torch import nn
from torch.nn.functional import linear

from tests.helpers import Custom, autograd_jacobian, flat, random_rbm
from torch_prime_sr import MinSR, log_derivatives, memory_budget
from torch_prime_sr._jacobian.blocks import LinearBlock

WIDTH = 12


class Doubled(nn.Linear):
    def forward(self, x):
        return linear(x, 2 * self.weight, self.bias)


def square():
    return nn.Linear(WIDTH, WIDTH)


def tied():
    model = Custom(lambda m, x: m.b(m.a(x).tanh()).tanh().sum(-1), a=square(), b=square())
    model.b.weight = model.a.weight
    return model


def shared_bias():
    model = Custom(lambda m, x: m.b(m.a(x).tanh()).tanh().sum(-1), a=square(), b=square())
    model.b.bias = model.a.bias
    return model


def frozen(name):
    model = Custom(lambda m, x: m.b(m.a(x).tanh()).sum(-1), a=square(), b=square())
    model.get_parameter(name).requires_grad_(False)
    return model


def with_buffer():
    model = Custom(lambda m, x: (m.a(x) * m.scale).tanh().sum(-1), a=square(), unused=square())
    model.register_buffer("scale", torch.rand(WIDTH, dtype=torch.float64))
    return model


def stack(*layers):
    return Custom(lambda m, x: m.net(x).flatten(1).tanh().sum(-1), net=nn.Sequential(*layers))


# Each model, and how many of its layers must stay factored.
MODELS = {
    "perceptron": (lambda: stack(square(), nn.Tanh(), nn.Linear(WIDTH, 1, bias=False)), 2),
    "squeezed": (lambda: Custom(lambda m, x: m.a(x).squeeze(), a=nn.Linear(WIDTH, 1)), 1),
    "few positions": (lambda: stack(nn.Linear(WIDTH, 40), nn.Unflatten(1, (2, 20)), nn.Linear(20, 20)), 2),
    "many positions": (lambda: stack(nn.Unflatten(1, (6, 2)), nn.Linear(2, 3)), 0),
    "tied weights": (tied, 1),
    "shared bias": (shared_bias, 2),
    "called twice": (
        lambda: Custom(lambda m, x: (m.a(x.repeat(1, 2)) * m.a(x.repeat(1, 2).cos())).sum(-1), a=nn.Linear(24, 24)),
        1,
    ),
    "weight used outside": (lambda: Custom(lambda m, x: (m.a(x).tanh() @ m.a.weight).sum(-1), a=square()), 0),
    "bias used outside": (lambda: Custom(lambda m, x: m.a(x).tanh() @ m.a.bias, a=square()), 1),
    "folded batch": (
        lambda: Custom(
            lambda m, x: m.a(torch.cat([x, -x])).tanh().view(2, len(x), -1).sum((0, 2)), a=nn.Linear(WIDTH, 30)
        ),
        1,
    ),
    "batch last": (lambda: Custom(lambda m, x: m.a(x.T[:, :, None]).tanh().sum((0, 2)), a=nn.Linear(1, 3)), 0),
    "constant input": (
        lambda: Custom(lambda m, x: (x * m.a(torch.ones(WIDTH).double())).tanh().sum(-1), a=square()),
        1,
    ),
    "own forward": (lambda: stack(Doubled(WIDTH, 4)), 0),
    "in place": (lambda: Custom(lambda m, x: m.a(x[:, None]).mul_(3).relu_().sum((1, 2)), a=square()), 1),
    "weight norm": (lambda: stack(nn.utils.parametrizations.weight_norm(square())), 0),
    "frozen weight": (lambda: frozen("a.weight"), 1),
    "frozen bias": (lambda: frozen("a.bias"), 2),
    "buffer and unused layer": (with_buffer, 1),
    "layer norm": (lambda: stack(square(), nn.LayerNorm(WIDTH)), 1),
    "convolution": (
        lambda: stack(nn.Unflatten(1, (1, WIDTH)), nn.Conv1d(1, 3, 3, padding=1, padding_mode="circular")),
        0,
    ),
    "strided convolution": (
        lambda: stack(nn.Unflatten(1, (1, 3, 4)), nn.Conv2d(1, 2, (2, 3), (1, 2), (1, 2), (2, 1))),
        0,
    ),
    "uneven same padding": (lambda: stack(nn.Unflatten(1, (2, 6)), nn.Conv1d(2, 2, 4, padding="same", dilation=2)), 0),
    "wide convolution": (lambda: stack(nn.Unflatten(1, (2, 1, 2, 3)), nn.Conv3d(2, 30, (1, 2, 2), padding="valid")), 1),
    "grouped convolution": (lambda: stack(nn.Unflatten(1, (4, 3)), nn.Conv1d(4, 4, 2, groups=2)), 0),
    "attention": (
        lambda: stack(nn.Unflatten(1, (3, 4)), nn.TransformerEncoderLayer(4, 2, 8, 0.0, batch_first=True)),
        0,
    ),
    "empty channel": (
        lambda: Custom(lambda m, x: m.a(x).sin().sum(1) + m.b(x[:, None][:, :0]).sum((1, 2)), a=square(), b=square()),
        1,
    ),
    "scalar parameter": (lambda: Custom(lambda m, x: (m.k * x).sin().sum(-1), k=nn.Parameter(torch.tensor(0.3))), 0),
    "evaluation mode": (lambda: stack(square(), nn.BatchNorm1d(WIDTH), nn.Dropout(0.5)).eval(), 1),
    "rbm": (lambda: random_rbm(WIDTH), 1),
}


@pytest.mark.parametrize("name", MODELS)
def test_equals_an_autograd_loop_and_gives_the_same_step(name):
    make, n_factored = MODELS[name]
    model, x = make(), torch.randn(WIDTH, WIDTH, dtype=torch.float64)
    twin, energies = copy.deepcopy(model), torch.randn(WIDTH)
    jacobian, expected = log_derivatives(model, x), autograd_jacobian(twin, x)
    torch.testing.assert_close(jacobian.dense(), expected, atol=1e-12, rtol=1e-12)
    assert sum(isinstance(block, LinearBlock) for block in jacobian._matrix.blocks) == n_factored
    assert all(parameter.grad is None for parameter in model.parameters())
    with memory_budget(20_000):
        torch.testing.assert_close(log_derivatives(model, x).dense(), expected)
    MinSR(model.parameters()).step(jacobian=jacobian, local_energies=energies)
    MinSR(twin.parameters()).step(jacobian=expected, local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-9, rtol=0)


def branching():
    return Custom(
        lambda m, x: torch.stack([m.a(row).sum() if row[0] > 0 else m.a(row).prod() for row in x]), a=square()
    )


def hidden_reference():
    model = Custom(lambda m, x: (m.hidden[0] * x).sin().sum(-1), k=nn.Parameter(torch.ones(WIDTH)))
    model.hidden = [model.k]
    return model


@pytest.mark.parametrize("make", [branching, hidden_reference])
def test_models_beyond_vmap_fall_back_to_the_loop(make):
    model, x = make(), torch.randn(6, WIDTH, dtype=torch.float64)
    with pytest.warns(UserWarning, match="one sample at a time"):
        jacobian = log_derivatives(model, x)
    torch.testing.assert_close(jacobian.dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_change_nothing(mode):
    model, x = MODELS["layer norm"][0](), torch.randn(6, WIDTH, dtype=torch.float64)
    with mode():
        jacobian = log_derivatives(model, x.clone())
    torch.testing.assert_close(jacobian.dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stack(square(), nn.BatchNorm1d(WIDTH)), "not a wavefunction.*batch norm"),
        (lambda: stack(square(), nn.Dropout(0.1)), "not a wavefunction.*dropout"),
        (lambda: Custom(lambda m, x: m.a(x - x.mean(0)).sum(-1), a=square()), "not a wavefunction"),
        (lambda: Custom(lambda m, x: m.a(x + torch.randn_like(x)).sum(-1), a=square()), "not a wavefunction"),
        (lambda: Custom(lambda m, x: 0 * m.a(nn.functional.dropout(x)).sum(-1), a=square()), "not a wavefunction"),
        (lambda: nn.Linear(WIDTH, 1).double(), r"shape \(5, 1\).*squeeze"),
        (lambda: Custom(lambda m, x: (m.a(x), x), a=square()), "returned a tuple"),
        (lambda: Custom(lambda m, x: m.a(x).argmax(-1), a=square()), "returned torch.int64"),
        (lambda: Custom(lambda m, x: m.a(x).sum(-1).detach(), a=square()), "detached"),
        (lambda: stack(square()).float(), "float64 on cpu, but the model is torch.float32"),
        (lambda: stack(square()).requires_grad_(False), "no trainable parameters"),
    ],
)
def test_what_is_not_a_wavefunction_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        log_derivatives(make(), torch.randn(8, WIDTH, dtype=torch.float64))


@pytest.mark.parametrize("keep", [lambda scale: [scale], lambda scale: {0: scale}, lambda scale: [scale[:]]])
def test_another_reference_to_a_parameter_is_found_though_the_first_sample_hides_it(keep):
    model = Custom(lambda m, x: (x * m.kept[0]).sin().sum(1), scale=nn.Parameter(torch.ones(4)))
    model.kept, x = keep(model.scale), torch.arange(5.0)[:, None].expand(5, 4).double()
    with pytest.warns(UserWarning, match="keep no other reference"):
        torch.testing.assert_close(log_derivatives(model, x).dense(), x * x.cos())


@pytest.mark.parametrize("view", [lambda a: a[:, :, :3], lambda a: a[:, :, 3:].mT, lambda a: a[:, :, ::2]])
@pytest.mark.parametrize(
    "function",
    [
        lambda a: torch.linalg.slogdet(a)[1],
        lambda a: a.slogdet()[1],
        torch.det,
        lambda a: torch.linalg.solve(a, a.sin()).sum((2, 3)),
    ],
)
def test_the_determinant_of_a_view_is_traced(view, function):
    def forward(model, x):
        return function(view(model.layer(x).tanh().unflatten(-1, (1, 3)).transpose(1, 2)))[:, 0]

    model, x = Custom(forward, layer=nn.Linear(3, 3)), torch.randn(8, 6, 3, dtype=torch.float64)
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))
