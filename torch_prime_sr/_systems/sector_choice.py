"""Finding the symmetry sector in which a spin Hamiltonian's lowest level lies.

Sectors are those of the Hamiltonian as written. A sign rule changes their characters only on the way into the model.
"""

import math
import statistics
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from torch_prime_sr._estimates import caveats
from torch_prime_sr._geometry import groups
from torch_prime_sr._geometry.lattice import Lattice, checked_crystal
from torch_prime_sr._geometry.sectors import Sector, distinct_wavevectors, sectors_at
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._optim.optimizers import PrimeSR
from torch_prime_sr._runtime.errors import NonFiniteError
from torch_prime_sr.hamiltonians import Reference
from torch_prime_sr.hamiltonians._sectors import ExactLevels, Symmetry, can_diagonalise, rotation_character
from torch_prime_sr.hamiltonians._spin import SpinHamiltonian
from torch_prime_sr.models import RBM, Symmetrized
from torch_prime_sr.samplers import SpinSampler

# The spread of the angles `Wx` at the start. With less, the images nearly cancel in all but the trivial sector.
_INITIAL_ANGLE = 0.3
_TRIAL_WALKERS = 100
_TRIAL_UNITS = 12
_FIRST_TRIAL_STEPS = 30
# A scan builds its first point twice, and trials take minutes.
_winners: dict[str, Sector] = {}


class SectorChoice:
    """The sectors of `hamiltonian`, and the evidence on them."""

    def __init__(self, hamiltonian: SpinHamiltonian, lattice: Lattice) -> None:
        self._hamiltonian, self._lattice = hamiltonian, lattice
        self._crystal = checked_crystal(lattice, "A sector")

    def lowest(
        self, wavevector: Sequence[float] | None, representation: int | None, spin_parity: int | None, seed: int
    ) -> tuple[Sector, str]:
        """Return the sector of the lowest level that has the given numbers, and a clause on how it was chosen."""
        candidates = self._candidates(wavevector, representation, spin_parity)
        if len(candidates) == 1:
            return candidates[0], ""
        if (known := next(filter(self._holds_by_theorem, candidates), None)) is not None:
            return known, "; by the theorem of Perron and Frobenius"
        if can_diagonalise(self._hamiltonian):
            levels = [self._level(each) for each in candidates]
            best = next(each for each, level in zip(candidates, levels, strict=True) if self._ties(level, min(levels)))
            return best, f"; the lowest of {len(candidates)}, by exact diagonalisation"
        hamiltonian = self._hamiltonian
        key = repr((hamiltonian.pauli_sum.polynomials, hamiltonian.magnetization, list(map(str, candidates)), seed))
        if key not in _winners:
            # So that the model starts alike whether the sector is chosen now or read from a stored config.
            with torch.random.fork_rng(devices=[]):
                _winners[key] = self._by_trials(candidates, seed)
        return _winners[key], f"; the lowest of {len(candidates)}, in short trials"

    def assess(self, sector: Sector) -> tuple[bool, Reference | None, str | None]:
        """Return whether the sector is known to lack the ground state, its lowest level if so, and any caveat."""
        if self._holds_by_theorem(sector):
            return False, None, None
        excited = f"The sector ({sector}) holds only excited states"
        if can_diagonalise(self._hamiltonian):
            level, ground = self._level(sector), self._exact.lowest([])
            if self._ties(level, ground):
                return False, None, None
            known = Reference(level, "exact; Lanczos in this sector")
            return True, known, f"{excited}. The ground state is at {ground:.10g}."
        if not self._hamiltonian.needs_signs:
            return True, None, f"{excited}, unless the ground state is degenerate: a theorem puts that in another."
        doubt = f"No theorem puts the ground state in this sector ({sector}), so the energy may be an excited state's"
        return False, None, f"{doubt}. Compare other values of --wavevector, --representation and --spin-parity."

    def projected(self, model: nn.Module, sector: Sector, is_even: bool = False) -> Symmetrized:
        """Project a model on a sector. One that `is_even` under spin inversion is spared those images."""
        characters, parity = self._in_model_basis(sector)
        inverts = parity == -1 or (parity == 1 and not is_even)
        numbers = {"symmetries": sector.symmetries, "characters": characters, "spin_parity": parity or 1}
        return Symmetrized(model, self._lattice, inverts, **numbers)  # type: ignore[arg-type]

    @torch.no_grad()
    def projected_rbm(self, rbm: nn.Module, sector: Sector) -> Symmetrized:
        """Draw an RBM's first weights to suit a projection, and project it."""
        is_even = self._in_model_basis(sector)[1] == 1
        for name, parameter in rbm.named_parameters():
            parameter.normal_(std=_INITIAL_ANGLE / math.sqrt(self._lattice.n_sites))
            if is_even and "bias" in name:
                # Without biases it is even as it stands, which halves its cost.
                parameter.zero_().requires_grad_(False)
        return self.projected(rbm, sector, is_even)

    def _candidates(
        self, wavevector: Sequence[float] | None, representation: int | None, spin_parity: int | None
    ) -> list[Sector]:
        magnetization = self._hamiltonian.magnetization
        inverts = not magnetization and self._hamiltonian.pauli_sum.commutes_with(self._identity, -1)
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
        parities = [spin_parity] if spin_parity or not inverts else [1, -1]
        sectors = [replace(sector, spin_parity=parity) for sector in sectors for parity in parities]
        filled = [
            each
            for each in sectors
            if not groups.is_empty(each.symmetries, each.characters, each.spin_parity, magnetization)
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

    def _in_model_basis(self, sector: Sector) -> tuple[Tensor, int | None]:
        """Return the characters and the spin parity of the model, whose ψ lacks the sign rule's factor."""
        factor = partial(rotation_character, self._hamiltonian, self._hamiltonian.rotated_sites)
        factors = sector.characters.new_tensor([factor(tuple(row), 1) for row in sector.symmetries.tolist()])
        if (factors == 0).any():
            raise ValueError(
                "Under the sign rule, a symmetry sector needs a fixed magnetization. Give one with --magnetization."
            )
        return sector.characters * factors, sector.spin_parity and sector.spin_parity * factor(self._identity, -1)

    def _holds_by_theorem(self, sector: Sector) -> bool:
        """A ground state that is positive in the model's basis is fully symmetric there."""
        characters, parity = self._in_model_basis(sector)
        return not self._hamiltonian.needs_signs and parity != -1 and bool((characters == 1).all())

    @cached_property
    def _exact(self) -> ExactLevels:
        return ExactLevels(self._hamiltonian)

    def _level(self, sector: Sector) -> float:
        characters, parity = self._in_model_basis(sector)
        rows = zip(sector.symmetries.tolist(), characters.tolist(), strict=True)
        symmetries = [Symmetry(tuple(row), 1, character) for row, character in rows]
        return self._exact.lowest(symmetries + ([Symmetry(self._identity, -1, parity)] if parity else []))

    def _ties(self, level: float, lowest: float) -> bool:
        return level - lowest <= 1e-8 * self._hamiltonian.pauli_sum.norm_bound

    def _by_trials(self, candidates: list[Sector], seed: int) -> Sector:
        """Train a small model in each sector, and again and again go on with the better half for longer."""
        print(f"Trying {len(candidates)} symmetry sectors. Name one with --wavevector to try fewer.", flush=True)
        n_sites, trials = self._lattice.n_sites, []
        for sector in candidates:
            model = self.projected_rbm(RBM(n_sites, _TRIAL_UNITS / n_sites, torch.complex128), sector)
            caveats.declare(self._hamiltonian, model, None)
            trials.append(_Trial(sector, model, self._hamiltonian, seed))
        n_steps = _FIRST_TRIAL_STEPS
        while len(trials) > 1:
            trials.sort(key=lambda trial: trial.advance(n_steps))
            if len(trials) <= 4:
                print(*(f"  {each.energy:.5g} in {each.sector}" for each in trials), sep="\n", end="\n\n", flush=True)
            trials, n_steps = trials[: (len(trials) + 1) // 2], round(1.3 * n_steps)
        return trials[0].sector


class _Trial:
    def __init__(self, sector: Sector, model: nn.Module, hamiltonian: SpinHamiltonian, seed: int) -> None:
        self.sector, self.energy = sector, math.nan
        self._model, self._hamiltonian = model, hamiltonian
        self._sampler = SpinSampler(hamiltonian, _TRIAL_WALKERS, burn_in=3 * hamiltonian.n_sites, seed=seed)
        self._optimizer = PrimeSR([each for each in model.parameters() if each.requires_grad], lr="auto")

    def advance(self, n_steps: int) -> float:
        """Train on, and return the mean energy of the later steps, or infinity if training fails."""
        energies = []
        try:
            with warnings.catch_warnings(action="ignore"):
                for _ in range(n_steps):
                    samples = self._sampler.sample(self._model)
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
