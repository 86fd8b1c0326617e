"""Carrying a trained OrbitalNet over to one that is wider, has more determinants, or has other orbitals."""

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

    New features start with no effect, and new determinants as copies, so ψ stays nearly the same. The backflow belongs
    to its determinants, and begins anew if `net` has fewer or others.
    """
    found = {name: each.detach().cpu().clone() for name, each in net.named_parameters()}
    channels, own_channels = saved["mixing.0.weight"].shape[1], found["mixing.0.weight"].shape[1]
    for name in found.keys() - OF_DETERMINANTS:
        rows = torch.arange(len(saved[name]), device=CPU)
        if name == "own.weight":  # Its rows are the receivers' gates, the senders' gates, and the last layer's inputs.
            rows += (own_channels - channels) * (rows // channels).clamp(max=2)
        found[name][rows] = _widened(saved[name], found[name])
    sources = torch.arange(net.n_determinants, device=CPU) % (n_saved := len(saved["log_weights"]))
    has_backflow = n_saved <= net.n_determinants and _are_alike(net, saved, sources)
    for name in OF_DETERMINANTS[1:]:
        old, new = _widened(saved[name], found[name]), found[name]
        new[0] = old[0]
        if has_backflow:
            # A copy keeps its own first weights as noise, or it would stay equal to its source.
            by_determinant = new[1:].unflatten(0, (net.n_determinants, -1))
            by_determinant[:n_saved] = 0
            by_determinant += old[1:].unflatten(0, (n_saved, -1))[sources]
    if has_backflow:
        found["log_weights"][:] = saved["log_weights"][sources] - sources.bincount()[sources].log()
    return found, has_backflow


def _widened(weight: Tensor, like: Tensor) -> Tensor:
    return torch.nn.functional.pad(weight.to(like), (0, like.shape[1] - weight.shape[1]))


def _are_alike(net: "OrbitalNet", saved: Mapping[str, Tensor], sources: Tensor) -> bool:
    """Return whether each orbital of each determinant resembles its source's, if all follow their atoms."""
    nuclei, generator = net.molecule.positions, torch.Generator(CPU).manual_seed(0)
    noise = torch.randn(len(nuclei), _POINTS_PER_ATOM, 3, generator=generator, dtype=nuclei.dtype, device=CPU)
    offsets = (nuclei[:, None] + noise).flatten(0, 1)[:, None] - nuclei

    def orbitals(state: Mapping[str, Tensor], spin: int, count: int) -> Tensor:
        basis = SlaterBasis(*(state[name].cpu() for name in ("shell_atoms", "shell_momenta", "exponents", "roundings")))
        coefficients = state["coefficients"][spin, ::2].cpu().double()[state["occupied"][spin, :, :count].cpu()]
        return coefficients @ slater_values(offsets, basis, basis.functions()).T

    counts = enumerate((net.molecule.n_up, net.molecule.n_down))
    pairs = ((orbitals(net.state_dict(), *each), orbitals(saved, *each)[sources]) for each in counts)
    return all((torch.cosine_similarity(*pair, dim=-1) > _LEAST_LIKENESS).all() for pair in pairs)
