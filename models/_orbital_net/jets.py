"""The gradient and the Laplacian of OrbitalNet's log|ψ| in torch, with the jets of `models.laplacian`.

The layers that see one electron or one pair are differentiated as they are written, by `forward_laplacian`'s rules.
Only from the messages on does a jet need the coordinates of all electrons. Here the electrons' axes stand before a
jet's rows, and the walkers after them, so that each pair or electron can meet its own weights in one product.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torch_prime_sr._devices import memory
from torch_prime_sr._laplacian.tracking import Tracker
from torch_prime_sr.models import laplacian
from torch_prime_sr.models._orbital_net import equations

if TYPE_CHECKING:
    from torch_prime_sr.models._orbital_net.model import OrbitalNet

# The memory that is in use at once, as a multiple of the largest jet's.
_JETS_AT_ONCE = 6


@torch.no_grad()
def gradient_and_laplacian(net: "OrbitalNet", electrons: Tensor) -> tuple[Tensor, Tensor]:
    """Return the gradient, `(n, n_electrons, 3)`, and the Laplacian, `(n,)`."""
    count, pieces = electrons.shape[1], []
    place = partial(equations.place, net, spins=equations.spins_of(net, electrons)[:, None])
    pair_features = partial(equations.pair_features, net, kinds=equations.kinds_of(net, electrons)[..., None])
    row_bytes = _JETS_AT_ONCE * count * max(net.width, len(net.output_scales)) * electrons.itemsize
    # Local jets are small, and following them has a fixed cost, so they are made for more walkers at once.
    for rows in memory.chunks(len(electrons), row_bytes * (4 + count // 3), electrons.device):
        positions = electrons[rows].transpose(0, 1)
        jets = _local_jets(lambda some: place(some)[1:], positions)
        jets += _local_jets(pair_features, positions[:, None] - positions)
        for run in memory.chunks(positions.shape[1], row_bytes * (2 + 3 * count), electrons.device):
            pieces.append(_log_psi(net, *(jet[..., run, :] for jet in jets)))
    jet = torch.cat(pieces, 1)
    return jet[1:-1].T.reshape(electrons.shape), jet[-1]


def _local_jets(function: Callable[[Tensor], Sequence[Tensor]], vectors: Tensor) -> list[Tensor]:
    """Return the local jets, `(..., 5, n, ·)`, of a function that takes each of `vectors`, `(..., n, 3)`, by itself."""
    values: list[Tensor] = []

    def flattened(flat: Tensor) -> list[Tensor]:
        values.extend(function(flat.view(vectors.shape)))
        return [value.flatten(0, -2) for value in values]

    found, jets = Tracker().derivatives(flattened, vectors.reshape(-1, 1, 3)), []
    for value, gradient, curvature in zip(values, found[::2], found[1::2], strict=True):
        slopes = gradient[:, 0].unflatten(0, value.shape[:-1]).transpose(-3, -2)
        jets.append(torch.cat([value[..., None, :, :], slopes, curvature.reshape(value.shape)[..., None, :, :]], -3))
    return jets


def _log_psi(
    net: "OrbitalNet",
    receivers: Tensor,
    senders: Tensor,
    own: Tensor,
    functions: Tensor,
    even: Tensor,
    odd: Tensor,
    cusps: Tensor,
) -> Tensor:
    """Return the jet of log|ψ|, `(2 + 3 n_electrons, n)`, from the local jets of `Electrons` and `pair_features`."""
    spins, opposite = equations.spins_of(net, own), equations.kinds_of(net, own)[1, ..., None]

    def for_pairs(layers: Any, jets: Tensor) -> Tensor:
        weights = torch.lerp(layers[0].weight.T, layers[1].weight.T, opposite)
        return (jets.flatten(2, 3) @ weights).unflatten(2, jets.shape[2:4])  # type: ignore[no-any-return]

    filters = for_pairs(net.even_filters, even).add_(for_pairs(net.odd_filters, odd))
    by_receiver, by_sender = _messages(filters, receivers[:, None], senders[None])
    own = own + equations.received(net, by_receiver, spins[:, None, None], axis=1)
    entries = _entries(net, own, for_pairs(net.mixing, by_sender), functions, spins)

    # Each pair stands twice.
    log_psi = laplacian.pair_mean(cusps.permute(2, 3, 0, 1, 4), slice(None)).sum((2, 3)) * (len(own) / 2)
    log_psi += entries[..., 0].sum(2)
    signs, logs = net.signs, entries.new_zeros(*log_psi.shape, net.n_determinants)
    logs[0] = net.log_weights
    for some in equations.blocks(net):
        sign, logarithms = laplacian.log_determinant(equations.as_matrices(net, entries[:, :, some, 1:]))
        signs, logs = signs * sign, logs + logarithms
    return log_psi + laplacian.log_sum(signs, logs)


def _messages(filters: Tensor, receivers: Tensor, senders: Tensor) -> tuple[Tensor, Tensor]:
    """Differentiate `filters · gates`, of which the first is local in the vector from the sender to the receiver.

    Returned are a local jet in the receiver's position, `(i, j, 5, n, channel)`, whose Laplacian is over both
    electrons, and the gradient in the sender's, `(i, j, 3, n, channel)`.
    """
    (value, slopes, _), here, there = (jet.split([1, 3, 1], 2) for jet in (filters, receivers, senders))
    gates = equations.gates(here[0], there[0])
    gate_slopes = gates * (2 - gates)
    by_receiver, weighted = filters * gates, value * gate_slopes
    _, gradient, curvature = by_receiver.split([1, 3, 1], 2)
    by_sender = (weighted * there[1]).sub_(gradient)
    gradient.addcmul_(weighted, here[1])
    squares = here[1].square().sum(2, keepdim=True) + there[1].square().sum(2, keepdim=True)
    of_gates = (here[2] + there[2]).addcmul_(gates - 1, squares, value=-2)
    crossed = (here[1] - there[1]).mul_(slopes).sum(2, keepdim=True)
    curvature.addcmul_(gate_slopes, crossed).mul_(2).addcmul_(weighted, of_gates)
    return by_receiver, by_sender


def _entries(net: "OrbitalNet", own: Tensor, by_sender: Tensor, functions: Tensor, spins: Tensor) -> Tensor:
    """Return the jet of each electron's term of `J` and then of its matrix entries, `(rows, n, n_electrons, ·)`.

    The last layer's inputs come as a local jet `own`, `(i, 5, n, width)`, and the rest of their gradient, `by_sender`.
    """
    activations = own[:, 0].tanh()
    slopes = 1 - activations.square()
    by_sender.diagonal().add_(own[:, 1:4].movedim(0, -1))
    gradient = by_sender.flatten(1, 2)
    curvature = own[:, 4].addcmul(activations, gradient.square().sum(1), value=-2)
    inputs = torch.cat([own[:, 0, :, None], gradient.transpose(1, 2), curvature[:, :, None]], 2)

    layers: Any = net.outputs
    weights = torch.where(is_up := spins[..., None] > 0, layers[0].weight.T, layers[1].weight.T) * net.output_scales
    offsets = net.output_offsets.expand(2, -1)
    outputs = torch.baddbmm(torch.where(is_up, offsets[0], offsets[1]), activations, weights)
    # At fixed functions the entries are linear in the activations, so all rows of the jet share one matrix.
    linear = equations.entries(functions[:, 0, :, None], weights[:, None, :, 1:])
    linear = torch.cat([weights[:, None, :, :1].expand(*slopes.shape, 1), linear], 3).mul_(slopes[..., None])
    jet = (inputs @ linear).permute(2, 1, 0, 3)

    # The functions depend on the electron's own position alone.
    local = equations.entries(functions, outputs[:, None, :, 1:]).permute(1, 2, 0, 3)
    own_slopes = ((own[:, 1:4] * slopes[:, None]).flatten(1, 2) @ weights[..., 1:]).unflatten(1, (3, -1))
    jet[0, ..., 0], jet[0, ..., 1:] = outputs[..., 0].T, local[0]
    jet[1:-1, ..., 1:].unflatten(0, (-1, 3)).diagonal(dim1=0, dim2=3).add_(local[1:4].mT)
    jet[-1, ..., 1:] += local[4] + 2 * equations.entries(functions[:, 1:4], own_slopes).sum(1).transpose(0, 1)
    return jet
