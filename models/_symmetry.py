"""Projecting any lattice model on a sector of a group."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_prime_sr._devices.precision import like
from torch_prime_sr._input import checks
from torch_prime_sr._jacobian.blocks import Block
from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.lattice import Lattice, checked_crystal, checked_lattice
from torch_prime_sr._lattices.sectors import sectors_at
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr.models._inputs import Inputs
from torch_prime_sr.models._projected_rbm import ProjectedRBM
from torch_prime_sr.models._rbm import RBM, widen_if_untrained
from torch_prime_sr.models._rungs import SPIN_HALF
from torch_prime_sr.models._slater import as_logarithm
from torch_prime_sr.models._sums import log_sum, signed_sum
from torch_prime_sr.operators._symmetries import Symmetry
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._fermions import crossings, reordering_signs


class Symmetrized(nn.Module):
    """`ψ(x) = mean over g of conj(χ(g)) ψ_model(x[g])`, so that `ψ(x[g]) = χ(g) ψ(x)`.

    It costs one evaluation of `model` for each `g`. Its output is complex unless ψ is sure to be positive. For
    fermions each term has the sign of their reordering, and a real ψ stays real, with a method `signed`.

    The quantum numbers are those of the model's basis, since this class sees no Hamiltonian. Under Marshall's sign rule
    they differ from the physical ones if the number of spins down is odd: the wavevector by π along each axis of a
    chain or a square lattice. The spin parity differs if the number of rotated sites is odd.

    Args:
        model: Any wavefunction, trained or not. An `RBM` keeps its fast paths. If a sector is named and the `RBM` is
            untrained, its weights are scaled up in place, since the images of a nearly constant ψ would cancel.
        lattice: The sites.
        spin_inversion: Whether to project on `ψ(−x) = spin_parity · ψ(x)` as well. Fermions swap their spins.
        symmetries: A group of permutations, `(n_symmetries, n_sites)`. By default the lattice's space group, or the
            part of it that keeps `wavevector`.
        wavevector: `k`, Cartesian. A translation by `R` gets `χ = exp(−i k·R)`, and a rotation or reflection about the
            origin gets 1.
        characters: `χ` for each row of `symmetries`, for any one-dimensional representation.
        spin_parity: 1 or -1.
        space: That of fermions, if the model does not say it.

    Example:
        >>> ring = Lattice.chain(6)
        >>> model = Symmetrized(RBM(6, dtype=torch.complex128), ring, wavevector=2 * math.pi / 3)
        >>> model(torch.tensor([[1.0, 1, -1, 1, -1, -1]], dtype=torch.float64)).dtype
        torch.complex128
    """

    _images: Tensor
    # None for the trivial representation, which is the only one that the pickles of version 0.1 have.
    _characters: Tensor | None = None
    space: Space | None = None
    _modes: Tensor
    _crossings: Tensor
    _is_real = False

    def __init__(
        self,
        model: nn.Module,
        lattice: Lattice,
        spin_inversion: bool = False,
        *,
        symmetries: Tensor | None = None,
        wavevector: float | Sequence[float] | Tensor | None = None,
        characters: Sequence[complex] | Tensor | None = None,
        spin_parity: int = 1,
        space: Space | None = None,
    ) -> None:
        super().__init__()
        spin_inversion = checks.flag("spin_inversion", spin_inversion)
        if spin_parity not in (1, -1):
            raise ValueError(f"spin_parity must be 1 or -1, got {spin_parity!r}.")
        if spin_parity == -1 and not spin_inversion:
            raise ValueError("spin_parity=-1 needs spin_inversion=True, without which it would be ignored.")
        device = wavefunction.placement(model)[1]
        self.model, self.spin_inversion = model, spin_inversion
        images, found = _representation(checked_lattice(lattice), symmetries, wavevector, characters)
        space = Inputs.on(
            lattice, space or getattr(model, "space", None) or getattr(model, "inputs", Inputs()).space
        ).space
        if spin_inversion and space is not None and not space.can_invert:
            raise ValueError(f"spin_inversion would lead out of {space}. Leave it out.")
        if (space is None or space.values == SPIN_HALF) and groups.is_empty(
            images, found, spin_parity if spin_inversion else None, None
        ):
            raise ValueError(
                f"This sector is empty: no wavefunction of {lattice.n_sites} spins has these characters"
                f"{' and this spin parity' if spin_inversion else ''}. Choose others, or a smaller group."
            )
        if type(model) is RBM and (wavevector is not None or characters is not None or spin_parity == -1):
            widen_if_untrained(model)
        self.register_buffer("_images", images.to(device), persistent=False)
        found = torch.cat([found, spin_parity * found]) if spin_inversion else found
        # No buffer, because converting the module to a real dtype would drop its imaginary part.
        self._characters = None if (found == 1).all() else found
        if space is not None and space.is_fermionic:
            self.space, modes, dtype = space, space.modes_on(images), wavefunction.placement(model)[0]
            modes = torch.cat([modes, modes.roll(space.n_sites, 1)]) if spin_inversion else modes
            self.register_buffer("_modes", modes.to(device), persistent=False)
            self.register_buffer("_crossings", crossings(modes).to(device, dtype), persistent=False)
            with torch.no_grad():
                trial = model(space.random_states(2, torch.Generator("cpu"), dtype).to(device))
            self._is_real = not (trial.is_complex() or found.imag.any())

    def forward(self, spins: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for spins `(n, n_sites)`."""
        if self.space is not None:
            return as_logarithm(*self._of_fermions(spins))
        if spins.shape[1:] != self._images.shape[1:]:
            raise ValueError(
                f"The lattice has {self._images.shape[1]} sites, but the samples have shape {spins.shape}. For "
                "fermions, give Symmetrized their space."
            )
        images = spins[:, self._images]
        if self.spin_inversion:
            images = torch.cat([images, -images], dim=1)
        signs, values = wavefunction.signed(self.model, images.flatten(0, 1))
        values = values.reshape(images.shape[:2]) - math.log(images.shape[1])
        if signs is None and self._characters is None and not values.is_complex():
            return values.logsumexp(1)
        factors = like(self._factors(), values.dtype.to_real()).to(values.device)
        return log_sum(factors if signs is None else factors * signs.reshape(values.shape), values)

    @property
    def signed(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """For fermions with a real ψ, the function that returns its sign and log|ψ|."""
        if not self._is_real:
            raise AttributeError("signed")
        return self._of_fermions

    def _of_fermions(self, occupations: Tensor) -> tuple[Tensor, Tensor]:
        signs, values = wavefunction.signed(self.model, occupations[:, self._modes].flatten(0, 1))
        values = values.reshape(len(occupations), -1) - math.log(len(self._modes))
        factors = like(self._factors().real if self._is_real else self._factors(), values.dtype.to_real())
        factors = factors.to(values.device) * reordering_signs(occupations, self._crossings)
        total, scale = signed_sum(factors if signs is None else factors * signs.reshape(values.shape), values)
        return total.sgn(), total.abs().log() + scale

    def allow_phases(self) -> None:
        self._is_real = self._is_real and getattr(self.model, "allow_phases", None) is None

    def symmetries(self) -> list[Symmetry]:
        """Return those that it has by construction."""
        characters, rows = self._factors().conj().tolist(), list(map(tuple, self._images.tolist()))
        inverted = [Symmetry(rows[0], -1, characters[len(rows)])] if self.spin_inversion else []
        return [*(Symmetry(row, 1, each) for row, each in zip(rows[1:], characters[1:], strict=False)), *inverted]

    def site_permutations(self) -> Tensor:
        return self._images

    def spin_shortcuts(self) -> ProjectedRBM | None:
        """Return cheap amplitude ratios for the present parameters, if the model is an `RBM` on the CPU."""
        return self.lattice_shortcuts(SPIN_HALF)

    def lattice_shortcuts(self, values: range) -> ProjectedRBM | None:
        if self.space or not (
            isinstance(rbm := uncompiled(self.model), RBM) and wavefunction.fast_path(rbm, "spin_shortcuts")
        ):
            return None
        return ProjectedRBM.if_safe(rbm, self._images, self.spin_inversion, self._factors(), values)

    def jacobian_blocks(self, spins: Tensor) -> list[Block] | None:
        space = getattr(self.model, "inputs", Inputs()).space
        own = self.lattice_shortcuts(space.values if space else SPIN_HALF)
        return own.jacobian_blocks(spins) if own is not None and own.takes(spins) else None

    def _factors(self) -> Tensor:
        """Return what multiplies each image's amplitude, on the CPU."""
        if self._characters is None:
            return torch.ones(len(self._images) * (1 + self.spin_inversion), dtype=torch.complex128, device="cpu")
        return self._characters.conj_physical().cpu()


def _representation(
    lattice: Lattice, symmetries: object, wavevector: object, characters: object
) -> tuple[Tensor, Tensor]:
    """Return the group that these arguments stand for, and its characters."""
    sector = None if wavevector is None else next(sectors_at(checked_crystal(lattice, "wavevector"), wavevector))
    if symmetries is None:
        symmetries = lattice.symmetries() if sector is None else sector.symmetries
    group = groups.checked_group(symmetries, lattice.n_sites)
    found = torch.ones(len(group), dtype=torch.complex128, device="cpu")
    if characters is not None:
        found = groups.checked_characters(symmetries, characters, group)
    if sector is None:
        return group, found
    rows = groups.places(group, sector.symmetries)
    if (rows < 0).any():
        raise ValueError("Some of these symmetries do not keep the wavevector. Leave symmetries out for all that do.")
    if characters is None:
        return group, sector.characters[rows]
    shifts = groups.places(group, lattice.translations()) >= 0
    if not torch.allclose(found[shifts], sector.characters[rows[shifts]]):
        raise ValueError("characters contradict wavevector: a translation by R has exp(−i k·R). Give only one of them.")
    return group, found
