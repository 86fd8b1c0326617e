"""OrbitalNet's layers in torch. Its forward pass, its moves and its derivatives are all put together from these."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.constants import placed
from torch_prime_sr._molecules.molecule import nuclei_of
from torch_prime_sr._molecules.slater import SlaterBasis, slater_values
from torch_prime_sr.models._determinants import pair_kinds
from torch_prime_sr.models._sums import signed_sum

if TYPE_CHECKING:
    from torch_prime_sr.models._orbital_net.model import OrbitalNet


class Electrons(NamedTuple):
    """All that depends on one electron's position alone. Each is `(..., n_electrons, ·)`."""

    positions: Tensor
    receivers: Tensor
    """What opens the gate of a message to it, as `senders` opens that of one from it."""
    senders: Tensor
    inputs: Tensor
    """Those of the last layer, before the messages are added."""
    functions: Tensor
    """`φ` and `e` of each orbital of each determinant, in the order of the outputs `δ + a` and `b`."""


def bumps(vectors: Tensor, closeness: Tensor, gains: Tensor) -> tuple[Tensor, Tensor]:
    """Return a bump of each range, `(n_scales, ...)`, and the `vectors`, `(3, ...)`, within each, `(3 n_scales, ...)`.

    `closeness` is `range / (range + distance)`. All bumps are flat at contact, so that the cusps stay exact. The short
    axes stand first, since arithmetic along a last axis of three or four entries is several times slower.
    """
    square = closeness.square()
    values = square * torch.rsub(closeness, 3, alpha=2)
    return values, ((gains * values.square())[:, None] * vectors).flatten(0, 1)


def spins_of(net: "OrbitalNet", like: Tensor) -> Tensor:
    """Return +1 for each electron of spin up and -1 for each of spin down, `(n_electrons, 1)`."""
    return placed(_spins, like, net.molecule.n_electrons, net.molecule.n_up)


def kinds_of(net: "OrbitalNet", like: Tensor) -> Tensor:
    """Return `pair_kinds`, `(2, i, j, 1)`."""
    return placed(pair_kinds, like, net.molecule.n_electrons, net.molecule.n_up)


def place(net: "OrbitalNet", positions: Tensor, spins: Tensor) -> Electrons:
    """Take electrons, `(..., 3)`, with their `spins`, `(..., 1)`, through the layers that see one at a time."""
    offsets = positions[..., None, :] - nuclei_of(net.molecule, positions)[0]
    vectors = offsets.flatten(0, -3).permute(2, 1, 0).contiguous()
    ranges, gains = net.nuclear_scales.permute(2, 1, 0)[..., None]
    features = torch.cat(bumps(vectors, ranges / (ranges + vectors.square().sum(0).sqrt()), gains))
    features = features.permute(2, 1, 0).reshape(*positions.shape[:-1], -1)
    constants = torch.cat([torch.ones_like(spins), spins], -1).expand(*positions.shape[:-1], -1)
    embedded = net.embedding(torch.cat([features, constants], -1)).tanh()
    channels = net.mixing[0].in_features
    receivers, senders, inputs = net.own(embedded).split([channels, channels, net.width], -1)

    basis = SlaterBasis(net.shell_atoms, net.shell_momenta, net.exponents, net.roundings)
    slaters = slater_values(offsets, basis, net.basis_functions)
    up, down = (
        slaters @ coefficients.unflatten(0, (-1, 2))[occupied.flatten()].flatten(0, 1).T
        for coefficients, occupied in zip(net.coefficients, net.occupied, strict=True)
    )
    return Electrons(positions, receivers, senders, inputs, torch.where(spins > 0, up, down))


def pair_features(net: "OrbitalNet", vectors: Tensor, kinds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the two `bumps` of pairs, `(..., 3)`, and their terms in the logarithm of the cusp factor, `(..., 1)`.

    `kinds` is `(2, ..., 1)`. An electron with itself is of neither kind, and gets zeros.
    """
    equal, opposite = kinds[..., 0]
    vectors, is_pair = vectors.movedim(-1, 0).contiguous(), equal + opposite
    # The root of zero has no derivative, so an electron's distance from itself is moved off zero.
    distances = (vectors.square().sum(0) + (1 - is_pair)).sqrt()
    ranges, gains = net.pair_scales.T.reshape(2, -1, *[1] * distances.ndim)
    even, odd = bumps(vectors, is_pair * ranges / (ranges + distances), gains)
    # The slope at contact is Kato's: 1/4 for equal spins, and 1/2 for opposite ones.
    strengths = (is_pair + opposite) * (-net.cusp_strength * net.cusp_range**2 / 4)
    return even.movedim(0, -1), odd.movedim(0, -1), (strengths / (net.cusp_range + distances))[..., None]


def of_kind(layers: nn.ModuleList, inputs: Tensor, kinds: Tensor) -> Tensor:
    """Apply the first of two layers to the pairs of equal spins, and the second to those of opposite ones."""
    return torch.lerp(layers[0](inputs), layers[1](inputs), kinds[1])


def gates(receivers: Tensor, senders: Tensor) -> Tensor:
    """Return what multiplies a pair's filters, to give its message."""
    return 1 + (receivers + senders).tanh()


def received(net: "OrbitalNet", messages: Tensor, spins: Tensor, axis: int = -2) -> Tensor:
    """Return what messages, whose senders run along `axis`, add to the last layer of receivers with these `spins`."""
    from_up, from_down = (some.sum(axis) for some in messages.tensor_split([net.molecule.n_up], axis))
    equal, opposite = torch.where(is_up := spins > 0, from_up, from_down), torch.where(is_up, from_down, from_up)
    return net.mixing[0](equal) + net.mixing[1](opposite)  # type: ignore[no-any-return]


def exchange_messages(net: "OrbitalNet", electrons: Electrons) -> tuple[Tensor, Tensor]:
    """Return the last layer's inputs, `(n, n_electrons, width)`, and the logarithm of the cusp factor, `(n,)`."""
    positions, kinds = electrons.positions, kinds_of(net, electrons.positions)
    even, odd, cusps = pair_features(net, positions[:, :, None] - positions[:, None], kinds)
    filters = of_kind(net.even_filters, even, kinds) + of_kind(net.odd_filters, odd, kinds)
    messages = filters * gates(electrons.receivers[:, :, None], electrons.senders[:, None])
    # Each pair stands twice.
    return electrons.inputs + received(net, messages, spins_of(net, positions)), cusps.sum((1, 2, 3)) / 2


def blocks(net: "OrbitalNet") -> list[slice]:
    """Return the electrons of each block of a determinant. A dense one is a single block."""
    return _cut(net.molecule.n_electrons, net.occupied.shape[-1])


def entries(functions: Tensor, factors: Tensor) -> Tensor:
    """Return `φ (δ + a) + e b` along the last axis."""
    pairs = [some[..., start::2] for start in (0, 1) for some in (functions, factors)]
    if functions.is_cpu and functions.shape != factors.shape:
        # A product of every second number does not vectorise, so where it is larger than its factors, copies pay.
        pairs = [some.contiguous() for some in pairs]
    return torch.addcmul(pairs[0] * pairs[1], *pairs[2:])


def as_matrices(net: "OrbitalNet", entries: Tensor) -> Tensor:
    """Turn one block's entries, `(..., electron, ·)`, into `(..., determinant, electron, orbital)`."""
    return torch.unflatten(entries, -1, (net.n_determinants, -1))[..., : entries.shape[-2]].transpose(-3, -2)


def amplitude(net: "OrbitalNet", inputs: Tensor, functions: Tensor) -> tuple[Tensor, Tensor]:
    """Return the sign of ψ and log|ψ| without the cusp factor, each `(...)`, from `(..., n_electrons, ·)`."""
    activations, offsets, signs, logs = inputs.tanh(), net.output_offsets.expand(2, -1), net.signs, net.log_weights
    by_spin = [
        torch.addcmul(offsets[spin], net.outputs[spin](activations[..., own, :]), net.output_scales)
        for spin, own in enumerate(_cut(net.molecule.n_electrons, net.molecule.n_up))
    ]
    outputs = torch.cat(by_spin, -2)
    rows = entries(functions, outputs[..., 1:])
    for block in blocks(net):
        sign, logarithm = torch.linalg.slogdet(as_matrices(net, rows[..., block, :]))
        signs, logs = signs * sign, logs + logarithm
    sign, logarithm = signed_sum(signs, logs, may_cancel=False)
    return sign, logarithm + outputs[..., 0].sum(-1)


def _cut(n_electrons: int, n_first: int) -> list[slice]:
    return [some for some in (slice(0, n_first), slice(n_first, n_electrons)) if some.start < some.stop]


def _spins(n_electrons: int, n_up: int) -> list[list[int]]:
    return [[1 if electron < n_up else -1] for electron in range(n_electrons)]
