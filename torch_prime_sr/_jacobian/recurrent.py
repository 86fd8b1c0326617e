"""Torch's recurrent layers written out as linear calls, which `vmap` can run and tracing can factor."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

Linear = Callable[[Tensor, Tensor, Tensor | None], Tensor]
State = tuple[Tensor, ...]
Cell = Callable[[Tensor, Tensor, State], State]
"""From the linear maps of the input and of the hidden state, and the state, to the next state."""


def _elman(activation: Callable[[Tensor], Tensor], driven: Tensor, recurrent: Tensor, _: State) -> State:
    return (activation(driven + recurrent),)


def _gru(driven: Tensor, recurrent: Tensor, state: State) -> State:
    width = state[0].shape[-1]
    (gates, new), (own_gates, own) = (each.split([2 * width, width], -1) for each in (driven, recurrent))
    reset, keep = (gates + own_gates).sigmoid().chunk(2, -1)
    candidate = (new + reset * own).tanh()
    return (candidate + keep * (state[0] - candidate),)


def _lstm(driven: Tensor, recurrent: Tensor, state: State) -> State:
    admit, keep, candidate, emit = (driven + recurrent).chunk(4, -1)
    memory = keep.sigmoid() * state[1] + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * memory.tanh(), memory


def _one_step(cell: Cell, linear: Linear, inputs: Tensor, hidden: Any, *weights: Tensor | None) -> Tensor | State:
    state = (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)
    for_inputs, for_state, input_bias, state_bias = (*weights, None, None)[:4]
    assert for_inputs is not None
    assert for_state is not None
    state = cell(linear(inputs, for_inputs, input_bias), linear(state[0], for_state, state_bias), state)
    return state[0] if isinstance(hidden, Tensor) else state


def _sequence(
    cell: Cell, linear: Linear, inputs: Tensor, hidden: Any, weights: Sequence[Tensor], *options: Any
) -> State:
    """Return the last layer's outputs, and every layer's final state, as `torch.gru` and its relatives do."""
    if not isinstance(weights, Sequence):
        raise RuntimeError("it gives a recurrent layer a packed sequence.")
    # A model with active dropout has been refused already.
    has_biases, n_layers, _, _, bidirectional, batch_first = options
    starts = (hidden,) if isinstance(hidden, Tensor) else tuple(hidden)
    n_directions, time = 1 + bidirectional, int(batch_first)
    per_pass = len(weights) // (n_layers * n_directions)
    finals: list[State] = []
    for _ in range(n_layers):
        outputs = []
        for order in (1, -1)[:n_directions]:
            for_inputs, for_state, *rest = weights[per_pass * len(finals) :][:per_pass]
            input_bias, state_bias = (rest.pop(0), rest.pop(0)) if has_biases else (None, None)
            state, steps = tuple(start[len(finals)] for start in starts), []
            for driven in linear(inputs, for_inputs, input_bias).unbind(time)[::order]:
                state = cell(driven, linear(state[0], for_state, state_bias), state)
                if rest:  # An LSTM's projection.
                    state = linear(state[0], rest[0], None), state[1]
                steps.append(state[0])
            outputs.append(torch.stack(steps[::order], time))
            finals.append(state)
        inputs = torch.cat(outputs, -1)
    return inputs, *(torch.stack(each) for each in zip(*finals, strict=True))


_CELLS: dict[str, Cell] = {
    "rnn_tanh": partial(_elman, torch.tanh),
    "rnn_relu": partial(_elman, torch.relu),
    "gru": _gru,
    "lstm": _lstm,
}
WRITTEN_OUT: dict[Any, Callable[..., Any]] = {
    getattr(torch, name + suffix): partial(run, cell)
    for name, cell in _CELLS.items()
    for suffix, run in (("", _sequence), ("_cell", _one_step))
}
"""For each of torch's functions, one that takes a `Linear` and then the same arguments."""
