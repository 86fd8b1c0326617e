"""Recurrent layers, and the promise that a user's module is left as it was."""

import pytest
import torch
from torch import nn

from tests.helpers import Custom, autograd_jacobian, random_spins
from torch_prime_sr import log_derivatives


def over_sequence(layer):
    def log_psi(m, x):
        outputs = m.layer(x[..., None] if layer.batch_first else x.T[..., None])[0]
        return outputs.sin().sum((1, 2) if layer.batch_first else (0, 2))

    return Custom(log_psi, layer=layer)


def over_cell(cell):
    def log_psi(m, x):
        state = None
        for spin in x.T:
            state = m.cell(spin[:, None], state)
        return (state[0] if isinstance(state, tuple) else state).sum(1)

    return Custom(log_psi, cell=cell)


@pytest.mark.filterwarnings("ignore:LSTM with projections")
@pytest.mark.parametrize(
    "make",
    [
        lambda: over_sequence(nn.RNN(1, 4)),
        lambda: over_sequence(nn.RNN(1, 4, 2, nonlinearity="relu", bias=False)),
        lambda: over_sequence(nn.GRU(1, 4, 2, batch_first=True, bidirectional=True)),
        lambda: over_sequence(nn.LSTM(1, 4, batch_first=True)),
        lambda: over_sequence(nn.LSTM(1, 4, 2, bidirectional=True, proj_size=2)),
        lambda: over_cell(nn.RNNCell(1, 4)),
        lambda: over_cell(nn.GRUCell(1, 4, bias=False)),
        lambda: over_cell(nn.LSTMCell(1, 4)),
    ],
)
def test_recurrent_layers_match_autograd_without_falling_back(make):
    model, x = make(), random_spins(6, 5)
    torch.testing.assert_close(log_derivatives(model, x).dense(), autograd_jacobian(model, x))


@pytest.mark.parametrize(
    ("scale", "cure"),
    [(lambda y: 2 if y.sum() > 1e9 else 1, "torch.where"), (lambda y: 1 + 0 * y[y > 0].sum(), "not with a mask")],
)
def test_a_model_that_falls_back_is_told_how_not_to(scale, cure):
    model = Custom(lambda m, x: m.a(x).tanh().sum(1) * scale(x), a=nn.Linear(5, 2))
    with pytest.warns(UserWarning, match=f"one sample at a time.*To avoid this.*{cure}"):
        log_derivatives(model, random_spins(6, 5))


@pytest.mark.filterwarnings("ignore:.*weight_norm")
@pytest.mark.parametrize("fails", [False, True])
def test_a_module_is_left_as_it_was(fails):
    def log_psi(m, x):
        values = m.gru(m.normed(m.again(m.block(x)))[..., None])[0].sum((1, 2))
        if fails and torch._C._functorch.is_functorch_wrapped_tensor(x):
            raise KeyError("inside the transform")
        return values

    def contents():
        parts = model.named_parameters(remove_duplicate=False)
        return [(name, id(each)) for name, each in parts], list(map(id, model.gru._flat_weights))

    block, x = nn.Sequential(nn.LayerNorm(5), nn.Linear(5, 5)), random_spins(6, 5)
    normed, gru = nn.utils.weight_norm(nn.Linear(5, 3)), nn.GRU(1, 2, batch_first=True)
    model = Custom(log_psi, block=block, again=block, normed=normed, gru=gru)
    expected, before = autograd_jacobian(model, x), contents()
    if fails:
        with pytest.raises(KeyError):
            log_derivatives(model, x)
    else:
        torch.testing.assert_close(log_derivatives(model, x).dense(), expected)
    assert contents() == before
    assert not torch._C._functorch.is_functorch_wrapped_tensor(normed.weight)
