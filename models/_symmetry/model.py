"""Projecting any lattice model on a sector of a group."""

import math
from collections.abc import Callable, Sequence
from typing import cast

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._input import checks
from torch_prime_sr._jacobian.blocks import Block
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.lattice import Lattice, checked_crystal, checked_lattice
from torch_prime_sr._lattices.sectors import sectors_at
from torch_prime_sr._updates.base import CompiledUpdates
from torch_prime_sr._updates.offers import torch_updates_of
from torch_prime_sr._updates.spin_shortcuts import ShortcutsOfUpdates
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr.models._inputs import Inputs
from torch_prime_sr.models._rbm.model import RBM, say_weights_are_large, widen_if_untrained
from torch_prime_sr.models._rbm.rungs import Rungs
from torch_prime_sr.models._sums import as_logarithm, signed_sum
from torch_prime_sr.models._symmetry.projected_rbm import ProjectedRBM, projected_jacobian
from torch_prime_sr.models._symmetry.updates import Images, SymmetrizedUpdates
from torch_prime_sr.operators._symmetries import Symmetry
from torch_prime_sr.protocols import SpinShortcuts, Updates
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._base import SPIN_HALF
from torch_prime_sr.spaces._fermions import crossings, reordering_signs


class Symmetrized(nn.Module):
    """Any lattice model, projected on a symmetry sector, such as a momentum or a spin parity.

    `ψ(x) = mean over g of conj(χ(g)) ψ_model(x[g])` for permutations `g` with characters `χ`, so `ψ(x[g]) = χ(g) ψ(x)`.
    It costs one evaluation of `model` for each `g`. Its output is complex unless ψ is sure to be positive. For fermions
    each term has the sign of their reordering, and a real ψ stays real, with a method `signed`.

    The quantum numbers refer to the model's basis, since this class sees no Hamiltonian. Under Marshall's sign rule
    they can differ from the physical ones. If the number of down spins is odd, the wavevector differs by π along each
    axis of a chain or a square lattice. If the number of rotated sites is odd, the spin parity differs.

    Args:
        model: Any wavefunction, trained or not. Its fast `updates` carry over. If a sector is named, an untrained `RBM`
            has its weights scaled up in place, since the images of a nearly constant ψ would cancel.
        lattice: The lattice, which gives the sites and the default symmetries.
        spin_inversion: Whether to project on `ψ(−x) = spin_parity · ψ(x)` as well. For fermions, up and down swap.
        symmetries: A group of permutations of the sites, `(n_symmetries, n_sites)`. By default the lattice's space
            group, or its subgroup that keeps `wavevector` (the little group).
        wavevector: The momentum `k`, in Cartesian components. A translation by `R` gets `χ = exp(−i k·R)`, and a
            rotation or reflection about the origin gets 1.
        characters: The character `χ` of each row of `symmetries`, for any one-dimensional representation.
        spin_parity: The eigenvalue under spin inversion, 1 or -1.
        space: The Hilbert space. It is needed for fermions, if `model` has no attribute `space`.

    Example:
        >>> ring = Lattice.chain(6)
        >>> model = Symmetrized(RBM(6, dtype=torch.complex128), ring, wavevector=2 * math.pi / 3)
        >>> model(torch.tensor([[1.0, 1, -1, 1, -1, -1]], dtype=torch.float64)).dtype
        torch.complex128
    """

    borrows_updates = True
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
        images, found = checked_representation(checked_lattice(lattice), symmetries, wavevector, characters)
        space = Inputs.on(
            lattice, space or getattr(model, "space", None) or getattr(model, "inputs", Inputs()).space
        ).space
        if spin_inversion and space is not None and not space.can_invert:
            raise ValueError(f"spin_inversion would lead out of {space}. Leave it out.")
        if (space is None or space.is_spin_half) and groups.is_empty(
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
        """Return the projected log ψ, `(n,)`, for configurations `(n, n_modes)`. For a real fermionic ψ, log|ψ|."""
        if self.space is not None:
            return as_logarithm(*self._of_fermions(spins))
        self._check_shape(spins)
        images = spins[:, self._images]
        if self.spin_inversion:
            images = torch.cat([images, -images], dim=1)
        signs, values = wavefunction.signed(self.model, images.flatten(0, 1))
        values = values.reshape(images.shape[:2]) - math.log(images.shape[1])
        if signs is None and self._characters is None and not values.is_complex():
            return values.logsumexp(1)
        factors = self._factors(values.dtype.to_complex(), values.device)
        return as_logarithm(*signed_sum(factors if signs is None else factors * signs.reshape(values.shape), values))

    @property
    def signed(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A function from occupations to the sign of ψ and log|ψ|. It exists only for fermions with a real ψ."""
        if not self._is_real:
            raise AttributeError("signed")
        return self._of_fermions

    def _of_fermions(self, occupations: Tensor) -> tuple[Tensor, Tensor]:
        signs, values = wavefunction.signed(self.model, occupations[:, self._modes].flatten(0, 1))
        values = values.reshape(len(occupations), -1) - math.log(len(self._modes))
        dtype = values.dtype.to_real() if self._is_real else values.dtype.to_complex()
        factors = self._factors(dtype, values.device) * reordering_signs(occupations, self._crossings)
        return signed_sum(factors if signs is None else factors * signs.reshape(values.shape), values)

    def allow_phases(self) -> None:
        self._is_real = self._is_real and getattr(self.model, "allow_phases", None) is None

    def symmetries(self) -> list[Symmetry]:
        """Return the permutations and any spin inversion that this model is projected with, each with its character."""
        characters, rows = self._factors(torch.complex128, CPU).conj().tolist(), list(map(tuple, self._images.tolist()))
        inverted = [Symmetry(rows[0], -1, characters[len(rows)])] if self.spin_inversion else []
        return [*(Symmetry(row, 1, each) for row, each in zip(rows[1:], characters[1:], strict=False)), *inverted]

    def site_permutations(self) -> Tensor:
        return self._images

    def updates(self, x: Tensor, space: Space | None = None) -> Updates | None:
        """Return the fast `protocols.Updates` at the configurations `x`, or None if the inner model has none."""
        return self._updates(x, space)

    def spin_shortcuts(self) -> SpinShortcuts | None:
        """Return the fast updates as `protocols.SpinShortcuts` if the inner model is an `RBM` of spins, else None."""
        return None if self._rbm is None else ShortcutsOfUpdates.of(self, self._updates, self._images.shape[1])

    def jacobian_blocks(self, spins: Tensor) -> list[Block] | None:
        if (rbm := self._rbm) is None:
            return None
        rungs = Rungs(rbm.inputs.space.values if rbm.inputs.space else SPIN_HALF)
        compiled = self._compiled(rbm, rungs) if spins.is_cpu and rungs.describe(spins) else None
        return projected_jacobian(rbm, self._group(), self._wide_factors(spins.device), spins, compiled)

    def _updates(self, x: Tensor, space: Space | None) -> SymmetrizedUpdates | CompiledUpdates | None:
        if self.space is None:
            self._check_shape(x)
        if (rbm := self._rbm) is None or space is None or (loops := self._compiled(rbm, Rungs(space.values))) is None:
            return self._torch_updates(x, space)
        return CompiledUpdates(loops, lambda: cast(SymmetrizedUpdates, self._torch_updates(x, space)))

    def _torch_updates(self, x: Tensor, space: Space | None) -> SymmetrizedUpdates | None:
        if not callable(getattr(uncompiled(self.model), "updates", None)):
            return None
        group = self._group()
        if (inner := torch_updates_of(self.model, group.of(x).flatten(0, 1), space)) is None:
            return None
        factors = self._wide_factors(x.device)
        if self.space is not None:
            factors = factors * reordering_signs(x, self._crossings)
        return SymmetrizedUpdates(self, x, inner, group, factors)

    @property
    def _rbm(self) -> RBM | None:
        """The inner model, if it is an unchanged `RBM` of spins or bosons."""
        rbm = uncompiled(self.model)
        suits = self.space is None and isinstance(rbm, RBM) and fast_paths.method(rbm, "jacobian_blocks")
        return cast(RBM, rbm) if suits and rbm.n_sites == self._images.shape[1] else None

    def _compiled(self, rbm: RBM, rungs: Rungs) -> ProjectedRBM | None:
        if not use_kernels(rbm.weight.device):
            return None
        if not ProjectedRBM.fits(rbm, group := self._group(), rungs):
            cure = "Raise the budget with memory_budget or --memory-gb, or use fewer hidden units"
            fast_paths.say_lost(self, "the tables of its compiled loops do not fit into the memory budget", cure)
            return None
        if not ProjectedRBM.stays_in_range(rbm, rungs):
            say_weights_are_large(rbm)
            return None
        return ProjectedRBM(rbm, group, self._wide_factors(CPU), rungs)

    def _check_shape(self, spins: Tensor) -> None:
        if spins.shape[1:] != self._images.shape[1:]:
            raise ValueError(
                f"The lattice has {self._images.shape[1]} sites, but the samples have shape {spins.shape}. For "
                "fermions, give Symmetrized their space."
            )

    def _group(self) -> Images:
        if self.space is not None:
            return Images(self._modes, crossings=self._crossings)
        if not self.spin_inversion:
            return Images(self._images)
        is_inverted = torch.arange(2 * len(self._images), device=self._images.device) >= len(self._images)
        return Images(self._images.repeat(2, 1), 1 - 2 * is_inverted.long())

    def _factors(self, dtype: torch.dtype, device: torch.device) -> Tensor:
        """Return what multiplies each image's amplitude. A real `dtype` takes the real part."""
        if self._characters is None:
            return torch.ones(len(self._images) * (1 + self.spin_inversion), dtype=dtype, device=device)
        characters = moved(self._characters, device, dtype.to_complex())
        return characters.conj_physical() if dtype.is_complex else characters.real

    def _wide_factors(self, device: torch.device) -> Tensor:
        """Return `_factors` in the device's widest precision. They are real wherever the output is."""
        is_real = self._is_real if self.space is not None else self._characters is None
        return self._factors(widest_float(device) if is_real else widest_float(device).to_complex(), device)


def checked_representation(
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
