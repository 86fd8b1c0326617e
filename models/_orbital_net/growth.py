"""Carrying a trained OrbitalNet over to one that is wider, has more or dense determinants, or has other orbitals."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._molecules.slater import SlaterBasis, slater_values

if TYPE_CHECKING:
    from torch_prime_sr.models._orbital_net.model import OrbitalNet

OF_DETERMINANTS = "log_weights", "outputs.0.weight", "outputs.1.weight"
"""The parameters whose sizes follow from the number of determinants."""
_POINTS_PER_ATOM, _LEAST_LIKENESS = 200, 0.5


def carried_over(net: "OrbitalNet", saved: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], bool]:
    """Return parameters for `net` from the state dict of one that is no wider, and whether those hold its backflow.

    New features and determinants start as copies, so ψ stays nearly the same. The backflow belongs to its
    determinants, and begins anew if `net` has fewer or others.
    """
    if (width := len(saved["embedding.weight"])) > net.width:
        raise ValueError(
            f"The start has width {width}, and this model {net.width}. Give it a width of {width} or more."
        )
    found = {name: each.detach().cpu().clone() for name, each in net.named_parameters()}
    widened = {name: each.to(found[name]) for name, each in _widened(saved, net.width).items()}
    found |= {name: each for name, each in widened.items() if name not in OF_DETERMINANTS}
    sources = torch.arange(net.n_determinants, device=CPU) % (n_saved := len(saved["log_weights"]))
    has_backflow = n_saved <= net.n_determinants and _are_alike(net, saved, sources)
    for spin, name in enumerate(OF_DETERMINANTS[1:]):
        old, new = widened[name], found[name]
        new[0] = old[0]
        if has_backflow:
            ours, theirs = new[1:].unflatten(0, (net.n_determinants, -1, 2)), old[1:].unflatten(0, (n_saved, -1, 2))
            if ours.shape[1] != theirs.shape[1]:  # Only one of the two is dense.
                ours, theirs = (_of_own_spin(net, each, spin) for each in (ours, theirs))
            # A copy keeps its own first weights as noise, or it would stay equal to its source.
            ours[:n_saved] = 0
            ours += theirs[sources]
    if has_backflow:
        found["log_weights"][:] = saved["log_weights"][sources] - sources.bincount()[sources].log()
    return found, has_backflow


def _widened(saved: Mapping[str, Tensor], width: int) -> dict[str, Tensor]:
    """Return the layers' weights for more features, which are copies of the old ones (Chen et al., arXiv:1511.05641).

    The copies share each outgoing weight in random parts, so they compute the same but have different derivatives. A
    feature with new weights of its own would begin without any effect, and training would hardly wake it.
    """
    old_width, old_channels = saved["mixing.0.weight"].shape
    features, channels = (
        torch.arange(new, device=CPU) % old for new, old in ((width, old_width), (width // 2, old_channels))
    )
    generator = torch.Generator(CPU).manual_seed(0)

    def copied(name: str, rows: Tensor | slice, columns: Tensor | None = None) -> Tensor:
        weight = saved[f"{name}.weight"].cpu()[rows]
        if columns is None:
            return weight
        weight, counts = weight[:, columns], columns.bincount()[columns]
        noise = torch.randn(weight.shape, generator=generator, dtype=weight.dtype, device=CPU)
        means = torch.zeros_like(noise).index_add(1, columns, noise)[:, columns] / counts
        return weight * (1 + math.sqrt(2) * (noise - means)) / counts

    # The rows of `own` are the receivers' gates, the senders' gates, and the last layer's inputs.
    own = torch.cat([channels, old_channels + channels, 2 * old_channels + features])
    layers: dict[str, tuple[Tensor | slice, Tensor | None]] = {"embedding": (features, None), "own": (own, features)}
    for kind in range(2):
        layers |= {f"even_filters.{kind}": (channels, None), f"odd_filters.{kind}": (channels, None)}
        layers |= {f"mixing.{kind}": (features, channels), f"outputs.{kind}": (slice(None), features)}
    return {f"{name}.weight": copied(name, *sources) for name, sources in layers.items()}


def _of_own_spin(net: "OrbitalNet", table: Tensor, spin: int) -> Tensor:
    """Return the part of a spin's table, `(determinant, orbital, ...)`, that belongs to the orbitals of that spin."""
    n_up, n_down = net.molecule.n_up, net.molecule.n_down
    return table.narrow(1, n_up if spin and table.shape[1] > n_up else 0, n_down if spin else n_up)


def _are_alike(net: "OrbitalNet", saved: Mapping[str, Tensor], sources: Tensor) -> bool:
    """Return whether each orbital of each determinant resembles its source's, if all follow their atoms."""
    nuclei, generator = net.molecule.positions, torch.Generator(CPU).manual_seed(0)
    noise = torch.randn(len(nuclei), _POINTS_PER_ATOM, 3, generator=generator, dtype=nuclei.dtype, device=CPU)
    offsets = (nuclei[:, None] + noise).flatten(0, 1)[:, None] - nuclei

    def orbitals(state: Mapping[str, Tensor], spin: int) -> Tensor:
        basis = SlaterBasis(*(state[name].cpu() for name in ("shell_atoms", "shell_momenta", "exponents", "roundings")))
        occupied = _of_own_spin(net, state["occupied"][spin].cpu(), spin)
        coefficients = state["coefficients"][spin, ::2].cpu().double()[occupied]
        return coefficients @ slater_values(offsets, basis, basis.functions()).T

    pairs = ((orbitals(net.state_dict(), spin), orbitals(saved, spin)[sources]) for spin in range(2))
    return all((torch.cosine_similarity(*pair, dim=-1) > _LEAST_LIKENESS).all() for pair in pairs)
