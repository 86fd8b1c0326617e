"""Finding the symmetry sector in which a Hamiltonian's lowest level lies.

Sectors are those of the Hamiltonian as written. A sign rule changes their characters only on the way into the model.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.lattice import checked_crystal
from torch_prime_sr._lattices.mean_field import MeanField
from torch_prime_sr._lattices.sectors import Sector, distinct_wavevectors, sectors_at
from torch_prime_sr._optim.optimizers import PrimeSR
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.models import RBM, Symmetrized
from torch_prime_sr.operators._hamiltonian import LatticeHamiltonian
from torch_prime_sr.operators._symmetries import ExactLevels, Symmetry, can_diagonalise, commutes, rotation_character
from torch_prime_sr.samplers import LatticeSampler
from torch_prime_sr.spaces import Space, Spins

# The spread of the angles `Wx` at the start. With less, the images nearly cancel in all but the trivial sector.
_INITIAL_ANGLE = 0.3
_TRIAL_WALKERS = 100
_TRIAL_UNITS = 12
_FIRST_TRIAL_STEPS = 30
# A scan builds its first point twice, and trials take minutes.
_winners: dict[str, Sector] = {}


class SectorChoice:
    """The `sector` of the lowest level that has the given numbers, a clause on the `reason`, and models in it.

    `has_parity` is false for a model that cannot be projected on a spin parity.
    """

    def __init__(
        self,
        hamiltonian: LatticeHamiltonian,
        wavevector: Sequence[float] | None,
        representation: int | None,
        spin_parity: int | None,
        seed: int,
        has_parity: bool = True,
    ) -> None:
        assert hamiltonian.lattice is not None
        self._hamiltonian, self._lattice, self._space = hamiltonian, hamiltonian.lattice, hamiltonian.space
        self._crystal = replace(checked_crystal(self._lattice, "A sector"), has_point_group=not hamiltonian.twist)
        self._seed, self._has_parity = seed, has_parity
        self.candidates = self._candidates(wavevector, representation, spin_parity)

    @property
    def sector(self) -> Sector:
        return (self._certain or self._guessed)[0]

    @property
    def reason(self) -> str:
        return (self._certain or self._guessed)[1]

    @property
    def known(self) -> Sector | None:
        """The sector, if it is found without any trials."""
        return self._certain[0] if self._certain else None

    @cached_property
    def _certain(self) -> tuple[Sector, str] | None:
        candidates = self.candidates
        if len(candidates) == 1:
            return candidates[0], ""
        if (known := next(filter(self._holds_by_theorem, candidates), None)) is not None:
            return known, "; by the theorem of Perron and Frobenius"
        if can_diagonalise(self._hamiltonian):
            levels = [self._level(each) for each in candidates]
            best = next(each for each, level in zip(candidates, levels, strict=True) if self._ties(level, min(levels)))
            return best, f"; the lowest of {len(candidates)}, by exact diagonalisation"
        return None

    @cached_property
    def _guessed(self) -> tuple[Sector, str]:
        candidates = self.candidates
        key = repr((self._hamiltonian.connections.polynomials, self._space, list(map(str, candidates)), self._seed))
        if key not in _winners:
            print(f"Trying {len(candidates)} symmetry sectors. Name one with --wavevector to try fewer.", flush=True)
            # So that the model starts alike whether the sector is chosen now or read from a stored config.
            with torch.random.fork_rng(devices=[]):
                _winners[key] = (self._by_mean_fields if self._space.is_fermionic else self._by_trials)(candidates)
        evidence = "by projected mean fields" if self._space.is_fermionic else "in short trials"
        return _winners[key], f"; the lowest of {len(candidates)}, {evidence}"

    def assess(self) -> tuple[bool, Reference | None, str | None]:
        """Return whether the sector is known to lack the ground state, its lowest level if so, and any caveat."""
        sector = self.sector
        if self._holds_by_theorem(sector):
            return False, None, None
        excited = f"The sector ({sector}) holds only excited states"
        if can_diagonalise(self._hamiltonian):
            level, ground = self._level(sector), self._exact.lowest([])
            if level == math.inf:
                raise ValueError(f"The sector is empty: no state of {self._space} has {sector}. Choose another.")
            if self._ties(level, ground):
                return False, None, None
            known = Reference(level, "exact; Lanczos in this sector")
            return True, known, f"{excited}. The ground state is at {ground:.10g}."
        if not self._hamiltonian.needs_signs:
            return True, None, f"{excited}, unless the ground state is degenerate: a theorem puts that in another."
        doubt = f"No theorem puts the ground state in this sector ({sector}), so the energy may be an excited state's"
        return False, None, f"{doubt}. Compare other values of --wavevector, --representation and --spin-parity."

    def projected(self, model: nn.Module, sector: Sector | None = None, is_even: bool = False) -> Symmetrized:
        """Project a model on a sector. One that `is_even` under spin inversion is spared those images."""
        characters, parity = self.in_model_basis(sector := sector or self.sector)
        inverts = parity == -1 or (parity == 1 and not is_even)
        numbers = {"symmetries": sector.symmetries, "characters": characters, "spin_parity": parity or 1}
        return Symmetrized(model, self._lattice, inverts, space=self._space, **numbers)  # type: ignore[arg-type]

    @torch.no_grad()
    def projected_rbm(self, rbm: RBM, sector: Sector | None = None) -> Symmetrized:
        """Draw an RBM's first weights to suit a projection, and project it."""
        is_even = self.in_model_basis(sector or self.sector)[1] == 1 and len(self._space.values) == 2
        for name, parameter in rbm.named_parameters():
            parameter.normal_(std=_INITIAL_ANGLE / math.sqrt(rbm.weight.shape[1]))
            if is_even and "bias" in name:
                # Without biases it is even as it stands, which halves its cost.
                parameter.zero_().requires_grad_(False)
        return self.projected(rbm, sector, is_even)

    def orbitals(self) -> list[Tensor]:
        """Return those of the fermions' determinant that is lowest after the projection."""
        return self._projected_mean_field(self.sector)[1]

    def _projected_mean_field(self, sector: Sector) -> tuple[float, list[Tensor]]:
        mean_field: MeanField = cast(Any, self._hamiltonian).mean_field
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self._seed)
            return mean_field.projected(sector, mean_field.orbitals())

    def _by_mean_fields(self, candidates: list[Sector]) -> Sector:
        found = sorted(((self._projected_mean_field(each)[0], each) for each in candidates), key=lambda each: each[0])
        print(*(f"  {energy:.5g} in {sector}" for energy, sector in found[:4]), sep="\n", flush=True)
        return found[0][1]

    def _candidates(
        self, wavevector: Sequence[float] | None, representation: int | None, spin_parity: int | None
    ) -> list[Sector]:
        inverts = self._space.can_invert and commutes(self._hamiltonian, self._identity, -1)
        if spin_parity and not inverts:
            raise ValueError(
                "spin_parity needs a Hamiltonian that turning all spins over keeps, and a magnetization of 0. Leave it "
                "out."
            )
        vectors = distinct_wavevectors(self._crystal) if wavevector is None else [wavevector]
        sectors = [sector for vector in vectors for sector in sectors_at(self._crystal, vector)]
        if representation is not None:
            if representation >= len(sectors):
                listed = "; ".join(map(str, sectors))
                raise ValueError(f"There is no representation {representation} here. The sectors are: {listed}.")
            sectors = [sectors[representation]]
        parities = [spin_parity] if spin_parity or not (inverts and self._has_parity) else [1, -1]
        sectors = [replace(sector, spin_parity=parity) for sector in sectors for parity in parities]
        filled = [
            each
            for each in sectors
            if not self._space.is_spin_half
            or not groups.is_empty(
                each.symmetries, each.characters, each.spin_parity, cast(Spins, self._space).magnetization
            )
        ]
        if not filled:
            raise ValueError(
                f"The sector is empty: no state of this magnetization has {sectors[0]}. Choose another, or let the run "
                "choose with --representation null --spin-parity null."
            )
        return filled

    @property
    def _identity(self) -> tuple[int, ...]:
        return tuple(range(self._lattice.n_sites))

    def in_model_basis(self, sector: Sector) -> tuple[Tensor, int | None]:
        """Return the characters and the spin parity of the model, whose ψ lacks the sign rule's factor."""
        factor = partial(rotation_character, self._labelled_space, self._hamiltonian.rotated_sites)
        factors = sector.characters.new_tensor([factor(tuple(row), 1) for row in sector.symmetries.tolist()])
        if (factors == 0).any():
            raise ValueError("The sign rule breaks this lattice's symmetry. Use a model without one, such as rbm.")
        return sector.characters * factors, sector.spin_parity and sector.spin_parity * factor(self._identity, -1)

    @cached_property
    def _labelled_space(self) -> Space:
        """The states whose quantum numbers name a sector.

        A symmetry that swaps the sublattices gives the sign rule a sign for each flipped spin. So where the
        magnetisation is free, a sector of the model is named after its states of the smallest magnetisation.
        """
        return space.least_polarised if isinstance(space := self._space, Spins) and not space.totals else space

    @property
    def ambiguity(self) -> str | None:
        """What else the sector holds, if its name does not fit all of its states."""
        factor = partial(rotation_character, self._space, self._hamiltonian.rotated_sites)
        if all(factor(tuple(row), 1) for row in self.sector.symmetries.tolist()):
            return None
        return (
            "Under the sign rule, a sector without a fixed magnetization also holds states of another wavevector or "
            "parity, which have one more spin flipped. Give --magnetization to tell them apart."
        )

    def _holds_by_theorem(self, sector: Sector) -> bool:
        """A ground state that is positive in the model's basis is fully symmetric there."""
        characters, parity = self.in_model_basis(sector)
        return not self._hamiltonian.needs_signs and parity != -1 and bool((characters == 1).all())

    @cached_property
    def _exact(self) -> ExactLevels:
        return ExactLevels(self._hamiltonian)

    def _level(self, sector: Sector) -> float:
        characters, parity = self.in_model_basis(sector)
        rows = zip(sector.symmetries.tolist(), characters.tolist(), strict=True)
        symmetries = [Symmetry(tuple(row), 1, character) for row, character in rows]
        return self._exact.lowest(symmetries + ([Symmetry(self._identity, -1, parity)] if parity else []))

    def _ties(self, level: float, lowest: float) -> bool:
        return level - lowest <= 1e-8 * self._hamiltonian.connections.norm_bound

    def _by_trials(self, candidates: list[Sector]) -> Sector:
        """Train a small model in each sector, and again and again go on with the better half for longer."""
        n_sites, trials = self._lattice.n_sites, []
        for sector in candidates:
            model = self.projected_rbm(RBM(self._space, _TRIAL_UNITS / n_sites, torch.complex128), sector)
            self._hamiltonian.note_symmetry(model, None)
            trials.append(_Trial(sector, model, self._hamiltonian, self._seed))
        n_steps = _FIRST_TRIAL_STEPS
        while len(trials) > 1:
            trials.sort(key=lambda trial: trial.advance(n_steps))
            if len(trials) <= 4:
                print(*(f"  {each.energy:.5g} in {each.sector}" for each in trials), sep="\n", end="\n\n", flush=True)
            trials, n_steps = trials[: (len(trials) + 1) // 2], round(1.3 * n_steps)
        return trials[0].sector


class _Trial:
    def __init__(self, sector: Sector, model: nn.Module, hamiltonian: LatticeHamiltonian, seed: int) -> None:
        self.sector, self.energy = sector, math.nan
        self._model, self._hamiltonian = model, hamiltonian
        self._sampler = LatticeSampler(
            hamiltonian, _TRIAL_WALKERS, power="auto", burn_in=3 * hamiltonian.space.n_sites, seed=seed
        )
        self._optimizer = PrimeSR([each for each in model.parameters() if each.requires_grad], lr="auto")

    def advance(self, n_steps: int) -> float:
        """Train on, and return the mean energy of the later steps, or infinity if training fails."""
        energies = []
        try:
            with warnings.catch_warnings(action="ignore"):
                for _ in range(n_steps):
                    samples = self._sampler.draw(self._model)
                    local_energies = partial(self._hamiltonian.local_energy, self._model, samples)
                    self._optimizer.step(jacobian=log_derivatives(self._model, samples), local_energies=local_energies)
                    last = self._optimizer.diagnostics
                    assert last is not None
                    assert last.energy is not None
                    energies.append(last.energy)
            self.energy = statistics.fmean(energies[n_steps // 2 :])
        except NonFiniteError:
            self.energy = math.inf
        return self.energy
