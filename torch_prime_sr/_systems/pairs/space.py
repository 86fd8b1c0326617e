"""The pair products of one Hamiltonian: the small ones that a search tries, and the larger ones that it grows into."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain, zip_longest
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._devices import CPU
from torch_prime_sr._lattices import groups, pairing
from torch_prime_sr._lattices.lattice import checked_crystal
from torch_prime_sr._lattices.sectors import Sector
from torch_prime_sr._systems.pairs.starts import Start, mean_field_starts
from torch_prime_sr._systems.search_space import Candidate, Design, Lengths
from torch_prime_sr._systems.sector_choice import SectorChoice
from torch_prime_sr.models import PairProduct
from torch_prime_sr.models._pairs.cells import Cell, checked_flips, in_words
from torch_prime_sr.models._pairs.images import PairSector
from torch_prime_sr.models._pairs.layout import Layout
from torch_prime_sr.models._pairs.model import VanishingError
from torch_prime_sr.samplers import LatticeSampler

_N_PROBES = 4
# A sector that holds less than this share of what a start's largest holds would see only the noise.
_LEAST_SHARE = 0.05
_FILTERS = 8, 16
_PARAMETERS_PER_WALKER, _BURN_IN_SWEEPS = 8, 8
_PLAINEST = {"filters": 0, "in_plane": False}
# Seconds on one core of a server from 2021: for each term and walker by the number of pairs, for each hidden unit's
# weight and walker, for an operation of the solve, and for a step itself.
_PER_CUBE, _PER_SQUARE, _PER_WEIGHT, _PER_OPERATION, _PER_STEP = 5.7e-10, 5.5e-9, 1.4e-9, 5e-11, 6e-3
_COMPLEX_FACTOR = 3.5


class PairSpace:
    """The `SearchSpace` of pair products.

    Args:
        asked: The recipe's settings. Those that are not None hold for the last model.
    """

    lengths, trial_walkers = Lengths(piece=30, fewest=220, enough=600), 100

    def __init__(self, hamiltonian: Any, sectors: SectorChoice, asked: Design, dtype: torch.dtype) -> None:
        self._hamiltonian, self._choice, self._asked, self._dtype = hamiltonian, sectors, asked, dtype
        self._crystal = checked_crystal(hamiltonian.lattice, "A pair product's search")
        possible = [sectors.known] if sectors.known else sectors.candidates
        without_parity = list({str(each): each for each in (replace(s, spin_parity=None) for s in possible)}.values())
        self._sectors = {False: possible, True: without_parity}  # By `in_plane`.
        self._pair_sectors: dict[tuple[Sector, bool], PairSector] = {}
        self._flips = checked_flips(self._crystal, asked["antiperiodic"] or (), hamiltonian.space.is_fermionic)
        self._last_cell = asked["cell"] and Cell.checked(self._crystal, asked["cell"], self._flips)

    def first_design(self) -> Design:
        """Return one that has all the sizes which were asked for."""
        if design := next(self._without_start(), None):
            return self._as_asked(design)
        # Building this raises the error that says what does not fit.
        return self._as_asked(_numbers(self._sectors[False][0]) | dict.fromkeys(self._asked) | _PLAINEST)

    def build(self, design: Design, pairs: Tensor | None = None) -> PairProduct:
        sector, hamiltonian = self._pair_sector(self._sector(design), design["in_plane"]), self._hamiltonian
        model = PairProduct(
            hamiltonian.space,
            hamiltonian.lattice,
            cell=design["cell"],
            n_filters=design["filters"],
            singlet=design["singlet"],
            in_plane=design["in_plane"],
            antiperiodic=design["antiperiodic"] or (),
            pairs=pairs,
            symmetries=sector.group,
            characters=sector.characters,
            spin_parity=sector.spin_parity,
            dtype=self._dtype.to_complex() if hamiltonian.connections.is_complex else self._dtype,
        )
        hamiltonian.note_symmetry(model, None)
        return model

    def candidates(self) -> Iterator[Candidate]:
        """Yield each mean field in its likeliest sector, then random pairs, and then the other sectors."""
        by_start = [
            self._in_sectors(start)
            for start in mean_field_starts(self._hamiltonian, self._asked["antiperiodic"])
            if self._asked["in_plane"] in (None, start.in_plane)
        ]
        first = [next(candidates, None) for candidates in by_start]
        rest = chain.from_iterable(zip_longest(self._random(), *by_start))
        found = filter(None, chain(first, rest))
        yield next(found, None) or Candidate("random pairs", design := self.first_design(), self.build(design), True)
        yield from found

    def larger(self, design: Design) -> list[Design]:
        """For paired spins a larger cell gains more than filters do. Otherwise the filters come first."""
        cells = [cell for cell in self._cells(tuple(design["antiperiodic"])) if cell.holds(design["cell"])]
        by_cell: list[Design] = [{**design, "cell": list(cell.sides)} for cell in cells]
        few, many = ({"filters": max(count, design["filters"])} for count in _FILTERS)
        ladder = [rung for plain in by_cell for rung in (plain, {**plain, **few})]
        if self._hamiltonian.space.is_fermionic or design["in_plane"]:
            ladder = [design, {**design, **few}, *({**plain, **many} for plain in by_cell)]
        # These cost much and gain little, so they are only for a run that has had time to train the rung before them.
        if self._as_asked(ladder[-1]) == design:
            ladder += [{**design, "singlet": False}, {**design, "singlet": False, **many}]
        return [self._as_asked(rung) for rung in ladder]

    def sector_of(self, design: Design) -> str:
        return str(self._sector(design))

    def size_of(self, design: Design) -> str:
        filters = f", {design['filters']} filters" if design["filters"] else ""
        kind = "singlet pairs" if design["singlet"] else "order in the plane" if design["in_plane"] else "pairs"
        return f"{kind} in a {in_words(design['cell'])} cell{filters}"

    def least_walkers(self, design: Design) -> int:
        return max(self.trial_walkers, self.n_parameters(design) // _PARAMETERS_PER_WALKER)

    def sampler(self, n_walkers: int, n_proposals: int | None, is_warm: bool) -> LatticeSampler:
        burn_in = (1 if is_warm else _BURN_IN_SWEEPS) * self._hamiltonian.space.n_modes
        return LatticeSampler(self._hamiltonian, n_walkers, n_proposals=n_proposals, burn_in=burn_in)

    def n_parameters(self, design: Design) -> int:
        """Return about how many real ones there are."""
        space = self._hamiltonian.space
        n_pairs = self._n_cell_sites(design) * space.n_sites // (1 + design["singlet"])
        n_weights = (1 + design["filters"]) * space.n_sites * (3 if space.is_fermionic else 1)
        return int((1 + self._is_complex(design)) * n_pairs + n_weights)

    def seconds(self, design: Design, n_walkers: int) -> float:
        space, sector, is_complex = self._hamiltonian.space, self._sector(design), self._is_complex(design)
        n_pairs, n_flips = Layout(space, design["in_plane"]).n_pairs, 1 + bool(sector.spin_parity)
        n_terms = (
            len(sector.symmetries) * self._n_cell_sites(design) / space.n_sites * (1 if design["singlet"] else n_flips)
        )
        per_term = (_PER_CUBE * n_pairs + _PER_SQUARE) * n_pairs**2 * (_COMPLEX_FACTOR if is_complex else 1)
        n_weights = design["filters"] * len(sector.symmetries) * space.n_sites * (n_flips if space.is_fermionic else 1)
        fewer, more = sorted([(1 + is_complex) * n_walkers, self.n_parameters(design)])
        per_walker = max(n_terms, 8) * per_term + _PER_WEIGHT * n_weights
        return float(_PER_STEP + n_walkers * per_walker + _PER_OPERATION * fewer**2 * (more + fewer))

    def _in_sectors(self, start: Start) -> Iterator[Candidate]:
        """Yield a start in the sectors that hold a fair part of it, with the largest part first."""
        designs = {sector: self._smallest(sector, start) for sector in self._sectors[start.in_plane]}
        if not (fitting := [sector for sector, design in designs.items() if design]):
            return
        shares = dict(zip(fitting, self._shares(start, fitting), strict=True))
        for sector in sorted(fitting, key=lambda sector: -round(shares[sector] / max(*shares.values(), 1e-300), 1)):
            # A sector that is certain gets a trial in any case. Its state is then a small change to the mean field.
            if (design := designs[sector]) and (
                shares[sector] > _LEAST_SHARE * max(shares.values()) or len(designs) == 1
            ):
                n_pairs = min(Layout(self._hamiltonian.space, start.in_plane).counts)
                yield from self._candidate(start.name, design, pairing.with_noise(start.pairs, n_pairs))

    def _random(self) -> Iterator[Candidate]:
        """Yield random pairs in each sector, with the cheapest first."""
        designs = self._without_start()
        for design in sorted(designs, key=lambda design: (self.n_parameters(design), -self.seconds(design, 1))):
            yield from self._candidate("random pairs", design, None)

    def _without_start(self) -> Iterator[Design]:
        return filter(None, (self._smallest(sector, None) for sector in self._sectors[bool(self._asked["in_plane"])]))

    def _candidate(self, name: str, design: Design, pairs: Tensor | None) -> Iterator[Candidate]:
        with suppress(VanishingError):
            yield Candidate(name, design, self.build(design, pairs), is_random=pairs is None)

    def _smallest(self, sector: Sector, start: Start | None) -> Design | None:
        """Return the smallest design that holds a start and has a part in a sector, if the settings allow one."""
        flips = start.antiperiodic if start else self._flips
        in_plane = start.in_plane if start else bool(self._asked["in_plane"])
        pairs, own = self._pair_sector(sector, in_plane), self._own_cell(start, flips)
        is_singlet = pairs.may_be_singlet and (start.is_singlet if start else not pairs.space.is_fermionic)
        holding = (cell for cell in self._cells(flips) if own and cell.holds(own.sides))
        cell = next((cell for cell in holding if not pairs.fault_of(cell)), None)
        if cell is None or (self._asked["singlet"] and not (is_singlet or (pairs.may_be_singlet and start is None))):
            return None
        sizes = {"cell": list(cell.sides), "filters": 0, "singlet": bool(is_singlet or self._asked["singlet"])}
        return _numbers(sector) | sizes | {"in_plane": in_plane, "antiperiodic": list(flips)}

    def _own_cell(self, start: Start | None, flips: tuple[bool, ...]) -> Cell | None:
        """Return the smallest allowed cell over which a start's pairs repeat. It is wide if the user's cell is."""
        *smaller, last = self._cells(flips)
        cells = [*(cell for cell in smaller if cell.is_wide), last]
        return next((cell for cell in cells if start is None or cell.repeats(start.pairs)), None)

    def _cells(self, flips: tuple[bool, ...]) -> list[Cell]:
        return [
            cell
            for cell in Cell.all_of(self._crystal, flips)
            if not self._last_cell or self._last_cell.holds(cell.sides)
        ]

    def _with_unpaired(self, start: Start, layout: Layout) -> Tensor:
        """Add any missing orbitals as a model would: random, and repeating over the cell."""
        if len(pairs := start.pairs) == layout.space.n_sites + abs(layout.excess):
            return pairs
        cell = self._own_cell(start, start.antiperiodic)
        assert cell is not None
        random = torch.randn(len(pairs), abs(layout.excess), dtype=pairs.dtype, device=CPU)
        orbitals = random[torch.stack([sites for sites, _ in cell.translations()]).amin(0)]
        whole = torch.nn.functional.pad(pairs, (0, random.shape[1], 0, random.shape[1]))
        (whole if layout.excess > 0 else whole.T)[: len(pairs), len(pairs) :] = orbitals
        return whole

    def _shares(self, start: Start, sectors: Sequence[Sector]) -> list[float]:
        """Return how much of a start's determinant lies in each sector, as seen on a few random states' images."""
        if len(sectors) == 1:
            return [1.0]
        space, group = self._hamiltonian.space, self._space_group
        pairs = self._with_unpaired(start, layout := Layout(space, start.in_plane))
        ups, downs = layout.rows_and_columns(layout.states(space.random_states(_N_PROBES)))
        extra = torch.arange(space.n_sites, len(pairs), device=CPU)
        sites = torch.cat([group.argsort(1), extra.expand(len(group), -1)], dim=1)
        plain, flipped = (
            torch.stack(
                [_determinants(table, sites[:, up], sites[:, down]) for up, down in zip(ups, downs, strict=True)]
            )
            for table in (pairs, pairs.T if sectors[0].spin_parity else pairs)
        )
        scales = (plain.abs().square() + flipped.abs().square()).mean(1).clamp(min=1e-300) / 2
        shares = []
        for sector in (self._pair_sector(each, start.in_plane) for each in sectors):
            terms = (plain + sector.spin_parity * sector.singlet_parity * flipped) / 2 if sector.spin_parity else plain
            sums = (terms[:, groups.places(sector.group, group)] * sector.coefficients).mean(1)
            shares.append(float((sums.abs().square() / scales).mean()))
        return shares

    def _as_asked(self, design: Design) -> Design:
        asked = {**self._asked, "cell": self._last_cell and list(self._last_cell.sides)}
        return {**design, **{name: value for name, value in asked.items() if value is not None}}

    def _sector(self, design: Design) -> Sector:
        return next(
            sector for sector in self._sectors[design["in_plane"]] if _numbers(sector).items() <= design.items()
        )

    def _pair_sector(self, sector: Sector, in_plane: bool) -> PairSector:
        if (key := (sector, in_plane)) not in self._pair_sectors:
            layout, numbers = Layout(self._hamiltonian.space, in_plane), self._choice.in_model_basis(sector)
            self._pair_sectors[key] = PairSector(layout, sector.symmetries, *numbers)
        return self._pair_sectors[key]

    def _is_complex(self, design: Design) -> bool:
        return self._hamiltonian.connections.is_complex or bool(self._sector(design).characters.imag.any())

    def _n_cell_sites(self, design: Design) -> int:
        return self._crystal.n_sites * math.prod(design["cell"]) // math.prod(self._crystal.shape)

    @cached_property
    def _space_group(self) -> Tensor:
        return self._hamiltonian.lattice.symmetries()  # type: ignore[no-any-return]


def _numbers(sector: Sector) -> dict[str, Any]:
    return {
        "wavevector": list(sector.wavevector),
        "representation": sector.representation,
        "spin_parity": sector.spin_parity,
    }


def _determinants(pairs: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Return one for each of the `rows` and `columns`, `(k, n_pairs)`. The pairs are scaled to keep them in range."""
    scale = torch.linalg.svdvals(pairs)[: rows.shape[1]].clamp(min=1e-6).log().mean().exp()
    return torch.linalg.det(pairs[rows[:, :, None], columns[:, None]] / scale)  # type: ignore[no-any-return]
