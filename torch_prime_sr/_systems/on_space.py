"""What the systems with a space of states share: their sampler, and the assembly of their parts."""

from typing import Any, ClassVar, Literal

from torch_prime_sr._systems.base import Problem, note_on_bonds
from torch_prime_sr._systems.built_in import BuiltInSystem
from torch_prime_sr._systems.measurements import offers_of
from torch_prime_sr._systems.recipes.base import Task
from torch_prime_sr._systems.settings import Power
from torch_prime_sr._systems.units import Unit
from torch_prime_sr.samplers import FermionSampler, FullSum, LatticeSampler, SpinSampler
from torch_prime_sr.spaces import Space


class OnSpace(BuiltInSystem):
    power: Power = "auto"
    """Sample |psi| to this power, and reweight: auto, or a number up to 2. The default is 2 if lr is a number."""
    moves: Literal["hamiltonian", "simple"] = "hamiltonian"
    """simple is single flips, exchanges or hops alone, and the default if lr is a number."""

    energy_unit: ClassVar[Unit]

    def former_defaults(self, version: int) -> dict[str, Any]:
        return super().former_defaults(version) | ({"power": 2, "moves": "simple"} if version < 3 else {})

    def _offered_to_a_model(self, task: Task) -> dict[str, object]:
        return {"space": task.hamiltonian.space, "n_sites": task.space.n_sites}

    def _found(self, space: Space) -> dict[str, object]:
        """Return the defaults that the space shows."""
        return {}

    def _sums_over_all(self, n_states: int) -> bool:
        # It costs no more, and keeps sight of the states whose amplitude must pass through zero.
        return bool(self.orthogonal_to) and n_states <= 2 * self.walkers

    def _assembled(self, task: Task, choices: list[str]) -> Problem:
        """Build the model and the sampler. `choices` are lines on what has been chosen so far."""
        model, hamiltonian = self._model(task, lambda: self._offered_to_a_model(task)), task.hamiltonian
        space = hamiltonian.space
        settings = {"power": self.power, "n_proposals": self.proposals, "burn_in": task.config.burn_in}
        simple = FermionSampler if space.is_fermionic else SpinSampler if space.is_spin_half else None
        kind: Any = simple if self.moves == "simple" and simple else LatticeSampler
        sampler = kind(hamiltonian, task.config.walkers, seed=self.seed, **settings)
        task.fill(proposals=sampler.n_proposals, burn_in=sampler.burn_in, **self._found(space))
        choices += task.findings.pop("choices", [])
        if self._sums_over_all(space.n_states):
            choices.append(f"Summing over all {space.n_states} states, in place of walkers")
            sampler = FullSum(hamiltonian)
        elif kind is LatticeSampler:
            choices.append(f"Moves: {', '.join(sampler.shares)}; power {self.power}")
        choices += filter(None, [note_on_bonds(hamiltonian)])
        self._try(model, task, space.random_states(8, dtype=task.dtype))
        parts = task.config, model, hamiltonian, sampler, self._unit, offers_of(hamiltonian)
        return Problem(*parts, heading="\n".join(choices), **task.findings)

    @property
    def _unit(self) -> Unit:
        return self.energy_unit
