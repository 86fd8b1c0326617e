"""The pair product: a determinant of pairs, summed over a symmetry sector, times a positive factor."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torch_prime_sr._devices import CPU, memory
from torch_prime_sr._devices.constants import moved
from torch_prime_sr._devices.precision import like, widest_float
from torch_prime_sr._input import checks
from torch_prime_sr._jacobian.blocks import Block, DenseBlock, as_real
from torch_prime_sr._kernels.switch import use_kernels
from torch_prime_sr._lattices import pairing
from torch_prime_sr._lattices.lattice import Lattice, checked_crystal, checked_lattice, crystal_of
from torch_prime_sr._updates.base import CompiledUpdates
from torch_prime_sr._wavefunctions import fast_paths
from torch_prime_sr.models._inputs import Inputs
from torch_prime_sr.models._pairs.cells import Cell, checked_flips, in_words
from torch_prime_sr.models._pairs.compiled import Blocks, CompiledPairs
from torch_prime_sr.models._pairs.factor import SiteFactor
from torch_prime_sr.models._pairs.images import PairSector, with_signs, without_signs
from torch_prime_sr.models._pairs.layout import Layout, spin_counts
from torch_prime_sr.models._pairs.updates import PairUpdates, pair_derivatives
from torch_prime_sr.models._sums import as_logarithm, signed_sum
from torch_prime_sr.models._symmetry.model import checked_representation
from torch_prime_sr.operators._symmetries import Symmetry
from torch_prime_sr.protocols import Updates
from torch_prime_sr.spaces import Space

_N_TRIED_STATES = 16


class PairProduct(nn.Module):
    """A product of pairs, summed over a lattice's symmetries, for spins ½ and for the Hubbard and t-J models.

    With `f[i, j]` the amplitude of a pair with spin up on site `i` and spin down on site `j`::

        ψ(x) = F(x) Σ_g conj(χ(g)) det f[g(sites with spin up), g(sites with spin down)]

    The determinant brings the signs of a resonating-valence-bond or BCS state, which an RBM would have to learn. `F` is
    a Jastrow factor, times a real RBM with the same symmetries if `n_filters` is given. Where one spin is in excess,
    its further particles get orbitals of their own.

    The pairs repeat over a `cell`. A larger cell has more parameters, and one more term in the sum for each of its
    primitive cells. So train a small model first, and go on with a larger one that takes it over with `start_from`.

    Args:
        space: The states. Pass `hamiltonian.space`, which also tells the model of any sign rule.
        lattice: The lattice, which gives the cells and the default symmetries.
        cell: The cell's side in primitive cells, or one side for each axis. By default it is the smallest cell that
            suits the sector, and has at least two primitive cells along each axis.
        n_filters: The number of the RBM's filters. Each has a hidden unit for every symmetry. The compiled loops take
            8 filters at a time.
        singlet: Whether `f` is symmetric, which makes the determinant a singlet and halves the sum. Magnetic order
            needs False. By default it is true for spins, where the sector allows it.
        in_plane: Whether the columns are the sites *without* a spin down. The determinant is then one of orbitals that
            mix the spins, and holds magnetic order in the xy plane in place of pairing. It has no spin parity.
        antiperiodic: For spins, whether the pairs change sign across the boundary, for each axis. ψ stays periodic.
        pairs: The first `f`, `(n_sites, n_sites)`, which is averaged over the cells. By default spins get random short
            pairs, and electrons those of a mean field.
        symmetries: As for `Symmetrized`, and so are `wavevector` and `characters`. A twist keeps only translations.
        spin_parity: The eigenvalue under turning all spins over, or None to leave that open. `"auto"` is a singlet's,
            if there are as many spins up as down.
        dtype: That of the pairs. By default it is float64, or complex128 if the characters or `pairs` are complex.

    Example:
        >>> from torch_prime_sr.hamiltonians import Heisenberg
        >>> hamiltonian = Heisenberg(Lattice.square(4), j2=0.5)
        >>> model = PairProduct(hamiltonian.space, hamiltonian.lattice)
        >>> model.cell, model.n_terms
        ((2, 2), 32)

    Reference:
        Tahara and Imada, J. Phys. Soc. Jpn. 77, 114701 (2008). Nomura and Imada, Phys. Rev. X 11, 031034 (2021).
    """

    part_types = (SiteFactor,)

    def __init__(
        self,
        space: Space,
        lattice: Lattice,
        *,
        cell: int | Sequence[int] | None = None,
        n_filters: int = 0,
        singlet: bool | None = None,
        in_plane: bool = False,
        antiperiodic: Sequence[bool] = (),
        pairs: Tensor | None = None,
        symmetries: Tensor | None = None,
        wavevector: float | Sequence[float] | Tensor | None = None,
        characters: Sequence[complex] | Tensor | None = None,
        spin_parity: int | Literal["auto"] | None = "auto",
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        spin_counts(space)
        Inputs.on(checked_lattice(lattice), space)
        if symmetries is None and crystal_of(lattice) is None:
            symmetries = torch.arange(lattice.n_sites, device=CPU)[None]
        self.space, self.rotated_sites = space, space.rotated_sites or frozenset()
        self._layout = layout = Layout(space, checks.flag("in_plane", in_plane))
        self._sector = sector = _sector(
            layout, *checked_representation(lattice, symmetries, wavevector, characters), spin_parity
        )
        self.singlet = _checked_singlet(sector, singlet)
        self._cell = _checked_cell(sector, lattice, cell, antiperiodic)
        self._images = sector.images(self._cell, self.singlet)
        is_complex = bool(sector.characters.imag.any()) or (isinstance(pairs, Tensor) and pairs.is_complex())
        dtype = dtype or torch.float64
        self.amplitudes = nn.Parameter(
            torch.zeros(self._images.n_parameters, dtype=dtype.to_complex() if is_complex else dtype, device=CPU)
        )
        n_filters = checks.integer("n_filters", n_filters, minimum=0)
        distances, is_even = pairing.bond_distances(lattice), bool(sector.spin_parity)
        self.factor = SiteFactor(sector.group, distances, layout, n_filters, is_even, dtype.to_real())
        self._set_pairs(self._first_pairs(lattice) if pairs is None else pairs)
        self._refuse_zero()

    @property
    def cell(self) -> tuple[int, ...] | None:
        """The sides of the cell over which the pairs repeat, or None on a lattice that was made from its bonds."""
        return self._cell.sides if self._cell else None

    @property
    def n_terms(self) -> int:
        """The number of determinants in the sum. The cost of a sample grows in proportion."""
        return len(self._images.coefficients)

    def pairs(self) -> Tensor:
        """Return `f`. Unpaired orbitals follow the sites, as further columns for spins up or rows for spins down."""
        return with_signs(self.amplitudes)[moved(self._images.pairs, self.amplitudes.device)]

    def forward(self, x: Tensor) -> Tensor:
        """Return log ψ, `(n,)`, for configurations `(n, n_modes)`. For real pairs that is log|ψ|."""
        return as_logarithm(*self._signed(x))

    @property
    def signed(self) -> Callable[[Tensor], tuple[Tensor, Tensor]]:
        """A function from configurations to the sign of ψ and log|ψ|. It exists only for real pairs."""
        if self.amplitudes.is_complex():
            raise AttributeError("signed")
        return self._signed

    def _signed(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[1:] != (self.space.n_modes,):
            raise ValueError(f"The model's space has {self.space.n_modes} modes, but the samples have shape {x.shape}.")
        states = self._layout.states(x)
        signs, logs = torch.linalg.slogdet(self._values()[self._entries(states)])
        signs, logs = signed_sum(self._coefficients() * signs, logs)
        dtype = self.amplitudes.dtype.to_real()
        return like(signs, dtype), logs.to(dtype) + self.factor(states)

    @torch.no_grad()
    def start_from(self, other: "PairProduct | Mapping[str, Any]", noise: float = 0.1) -> None:
        """Take over the state of a smaller or equal model on the same sites, or what its `as_start` has returned.

        A small cell is a saddle point of a larger one, which training would hardly leave. So if this model has more
        freedom in its pairs, they get random numbers from torch's generator. A `noise` of 1 would mix the pairs
        thoroughly.
        """
        start = other.as_start() if isinstance(other, PairProduct) else other
        if (
            len(start["filters"]) > len(self.factor.filters)
            or start["filters"].shape[1:] != self.factor.filters.shape[1:]
        ):
            raise ValueError(
                f"A model with filters of shape {tuple(self.factor.filters.shape)} cannot take over one with "
                f"{tuple(start['filters'].shape)}. Give it the same lattice and particles, and no fewer filters."
            )
        before = self.amplitudes.clone()
        self._set_pairs(start["pairs"], normalise=False)
        theirs, ours = start["pairs"], self.pairs().cpu()
        is_alike = theirs.shape == ours.shape and start["in_plane"] == self._layout.in_plane
        if not is_alike or (ours - theirs).abs().max() > 1e-4 * theirs.abs().max():
            self.amplitudes.copy_(before)
            raise ValueError(
                "This model cannot hold the other's pairs. Each side of its cell must be a multiple of the other's, it "
                "must be antiperiodic along the same axes, and it can be a singlet only if the other is. Both or "
                "neither must have their order in the plane."
            )
        if as_real(self.amplitudes).numel() > start["n_parameters"]:
            random = torch.randn(self.amplitudes.shape, dtype=self.amplitudes.dtype, device=CPU)
            size = noise * pairing.noise_unit(ours, self._layout.n_pairs)
            self.amplitudes.add_(size * random.to(self.amplitudes.device))
        self.factor.adopt(start["jastrow"], start["filters"], start["biases"])
        self._refuse_zero()

    @torch.no_grad()
    def as_start(self) -> dict[str, Any]:
        """Return the state as plain tensors and numbers, in a form that does not depend on the cell or the sector."""
        factor = self.factor
        tensors = {"pairs": self.pairs(), "jastrow": factor.jastrow[factor.orbits]}
        tensors |= {"filters": factor.filters, "biases": factor.biases}
        numbers = {"n_parameters": as_real(self.amplitudes).numel(), "in_plane": self._layout.in_plane}
        return {name: tensor.to(CPU, copy=True) for name, tensor in tensors.items()} | numbers

    def allow_phases(self) -> None:
        self.amplitudes = nn.Parameter(self.amplitudes.detach().to(self.amplitudes.dtype.to_complex()))
        vars(self).pop("_blocks", None)

    def symmetries(self) -> list[Symmetry]:
        """Return the permutations and any spin inversion that this model is summed over, each with its character."""
        sector = self._sector
        rows = list(map(tuple, sector.group.tolist()))
        inverted = [Symmetry(rows[0], -1, sector.spin_parity)] if sector.spin_parity else []
        characters = sector.characters.tolist()
        return [*(Symmetry(row, 1, each) for row, each in zip(rows[1:], characters[1:], strict=True)), *inverted]

    def site_permutations(self) -> Tensor:
        return self._sector.group

    def updates(self, x: Tensor) -> Updates:
        """Return the fast `protocols.Updates` at the configurations `x`."""

        def plain() -> PairUpdates:
            tables = self._values().detach()[moved(self._images.tables, x.device)]
            return PairUpdates(self, x, self._layout, tables, self._coefficients(), self.factor)

        loops = self._compiled()
        return plain() if loops is None else CompiledUpdates(loops, plain, knows_exclusion=True)

    @torch.no_grad()
    def jacobian_blocks(self, x: Tensor) -> list[Block]:
        loops, factor, pieces = self._compiled(), self.factor, []
        n_bytes = 64 * (len(self.amplitudes) + 4 * factor.filters.numel() + 4 * len(factor.jastrow))
        n_bytes += 48 * factor.orbits.numel() * bool(len(factor.filters))
        if loops is None:
            n_bytes += 80 * self.n_terms * self._layout.n_pairs**2 + 80 * factor.places.numel()
        for rows in memory.chunks(len(x), n_bytes, x.device):
            if loops is None:
                states = self._layout.states(x[rows])
                by_pairs = without_signs(pair_derivatives(self._values(), self._entries(states), self._coefficients()))
                statistics = factor.statistics(states)
            else:
                by_pairs, statistics = loops.pair_derivatives(x[rows]), loops.statistics(x[rows])
            pieces.append(_as_rows(by_pairs, factor.derivatives(*statistics)).to(factor.jastrow.dtype))
        parameters = self.amplitudes, factor.jastrow, factor.filters, factor.biases
        return [DenseBlock(parameters, pieces[0] if len(pieces) == 1 else torch.cat(pieces))]

    def _values(self) -> Tensor:
        """Return what the images' entries point into. A sum of determinants that nearly cancel needs every digit."""
        return with_signs(like(self.amplitudes, widest_float(self.amplitudes.device)))

    def _coefficients(self) -> Tensor:
        device = self.amplitudes.device
        coefficients = moved(self._images.coefficients, device, widest_float(device).to_complex())
        return coefficients if self.amplitudes.is_complex() else coefficients.real

    def _entries(self, states: Tensor) -> Tensor:
        """Return the entries of each image's matrix, `(n, n_terms, n_pairs, n_pairs)`."""
        ups, downs = self._layout.rows_and_columns(states)
        return moved(self._images.tables, states.device)[:, ups[:, :, None], downs[:, None]].transpose(0, 1)

    @cached_property
    def _blocks(self) -> Blocks:
        return Blocks.of(self._images, self.amplitudes.is_complex())

    def _compiled(self) -> CompiledPairs | None:
        if not use_kernels(self.amplitudes.device):
            return None
        if not CompiledPairs.stays_in_range(self.factor):
            cure = "If training has made them so, lower the learning rate"
            fast_paths.say_lost(self, "its filters are so large that the compiled loops would overflow", cure)
            return None
        return CompiledPairs(self._layout, self._blocks, self.amplitudes, self.factor)

    def _first_pairs(self, lattice: Lattice) -> Tensor:
        if not (self.space.is_fermionic or self._layout.in_plane):
            return pairing.random_pairs(lattice)
        return pairing.simple_pairs(lattice, spin_counts(self.space), not self.singlet, self._layout.in_plane)

    @torch.no_grad()
    def _set_pairs(self, pairs: Tensor, normalise: bool = True) -> None:
        """Give each parameter the mean of its entries. If `pairs` lacks the unpaired orbitals, they are random."""
        entries, n_sites = self._images.pairs, self.space.n_sites
        if not isinstance(pairs, Tensor) or pairs.shape not in (entries.shape, (n_sites, n_sites)):
            raise ValueError(
                f"pairs must be a tensor of shape ({n_sites}, {n_sites}), got {getattr(pairs, 'shape', pairs)}."
            )
        if pairs.is_complex() > self.amplitudes.is_complex():
            raise ValueError("A model with real pairs cannot take over complex ones. Give it a complex dtype.")
        pairs, count = pairs.to(CPU, self.amplitudes.dtype), len(self.amplitudes)
        whole = with_signs(pairs.abs().max() * torch.randn(count, dtype=pairs.dtype, device=CPU) / 2)[entries]
        whole[: len(pairs), : len(pairs)] = pairs
        sums = whole.new_zeros(2 * count + 1).index_put_((entries,), whole, accumulate=True)
        means = without_signs(sums) / entries.flatten().bincount(minlength=2 * count + 1)[:-1].view(2, -1).sum(0)
        self.amplitudes.copy_(means / means.abs().max() if normalise else means)

    @torch.no_grad()
    def _refuse_zero(self) -> None:
        samples = self.space.random_states(_N_TRIED_STATES, torch.Generator(CPU).manual_seed(0))
        for sample in samples.to(self.amplitudes.device):
            if self._signed(sample[None])[1] > -math.inf:
                return
        raise VanishingError(
            "The sum over the symmetries vanishes: these pairs have no part in this sector. Use a larger cell, "
            "singlet=False, or pairs without a symmetry of their own. If that does not help, the sector is empty."
        )


class VanishingError(ValueError):
    """The pairs have no part in the sector."""


def _as_rows(by_pairs: Tensor, by_factor: Tensor) -> Tensor:
    """Return the rows of the Jacobian. With complex pairs, the real and the imaginary part of log ψ have one each."""
    if not by_pairs.is_complex():
        return torch.cat([by_pairs, by_factor], dim=1)
    real = torch.cat([as_real(by_pairs.conj()).flatten(1), by_factor], dim=1)
    imaginary = torch.cat([as_real(1j * by_pairs.conj()).flatten(1), torch.zeros_like(by_factor)], dim=1)
    return torch.stack([real, imaginary], dim=1).flatten(0, 1)


def _sector(layout: Layout, group: Tensor, characters: Tensor, spin_parity: int | str | None) -> PairSector:
    space = layout.space
    if spin_parity == "auto":
        has_parity = space.can_invert and not layout.in_plane
        spin_parity = PairSector(layout, group, characters, None).singlet_parity if has_parity else None
    if spin_parity not in (1, -1, None):
        raise ValueError(f"spin_parity must be 1, -1, None or 'auto', got {spin_parity!r}.")
    if spin_parity and not space.can_invert:
        raise ValueError(f"Turning all spins over would lead out of {space}. Leave spin_parity out.")
    if spin_parity and layout.in_plane:
        raise ValueError("Order in the plane has no spin parity. Leave out spin_parity or in_plane.")
    return PairSector(layout, group, characters, int(spin_parity) if spin_parity else None)


def _checked_singlet(sector: PairSector, singlet: bool | None) -> bool:
    if singlet is None:
        return sector.may_be_singlet and not sector.space.is_fermionic
    if checks.flag("singlet", singlet) and not sector.may_be_singlet:
        raise ValueError(
            "A singlet has as many spins up as down, no order in the plane, and its own spin parity. Set singlet to "
            "false."
        )
    return bool(singlet)


def _checked_cell(
    sector: PairSector, lattice: Lattice, sides: int | Sequence[int] | None, antiperiodic: Sequence[bool]
) -> Cell | None:
    if crystal_of(lattice) is None and sides is None and not antiperiodic:
        return None
    crystal = checked_crystal(lattice, "A cell")
    flips = checked_flips(crystal, antiperiodic, sector.space.is_fermionic)
    suitable = (cell for cell in Cell.all_of(crystal, flips) if sector.fault_of(cell) is None)
    if sides is None:
        return next(cell for cell in suitable if cell.is_wide)
    cell = Cell.checked(crystal, sides, flips)
    if fault := sector.fault_of(cell):
        raise VanishingError(
            f"The sum over the symmetries vanishes for the cell {in_words(cell.sides)}, since {fault}. The smallest "
            f"cell that suits this sector is {in_words(next(suitable).sides)}."
        )
    return cell
