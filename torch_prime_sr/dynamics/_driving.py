"""Looking ahead at a Hamiltonian that changes in time, so that no step jumps over a pulse.

A step meets the Hamiltonian only at its few stages, and a state at rest would take one step from each measurement to
the next. So the Hamiltonian is also looked at on a fine grid of times, which costs no samples.
"""

import math
import warnings
from bisect import bisect
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from torch import Tensor, nn

from torch_prime_sr.operators import Operator

Coefficients = dict[Hashable, complex]

_FEWEST_LOOKS, _MOST_LOOKS = 1000, 100_000
# For each unit of the time in which the largest term at the start acts.
_LOOKS_PER_PERIOD = 20
# Between two neighbouring break points.
_LOOKS_PER_STRETCH = 200
_PROBES = 8
_GOLDEN = (math.sqrt(5) - 1) / 2


class Driving:
    """The Hamiltonian of an evolution of length `span`, on a grid of times that is finer between close `stops`."""

    def __init__(
        self, hamiltonian_at: Callable[[float], Any], span: float, stops: Sequence[float], model: nn.Module
    ) -> None:
        self._hamiltonian_at, self._stops, self._model = hamiltonian_at, stops, model
        first = hamiltonian_at(0.0)
        largest = max(map(abs, _of_terms(first).values()), default=0) if isinstance(first, Operator) else 0
        self._spacing = span / min(max(_LOOKS_PER_PERIOD * largest * span, _FEWEST_LOOKS), _MOST_LOOKS)
        self._seen: dict[float, Coefficients] = {}
        # The samples of the local energies among those. Other samples come with other parameters.
        self._probed: Tensor | None = None

    def unseen_change(self, stages: Sequence[float], samples: Tensor) -> float:
        """Return how far the state could be moved by what the Hamiltonian does between a step's `stages`.

        That is the integral of its distance from the polynomial through its values at the stages. It is added up from
        the start, and only until it is certain to matter.
        """
        start, end = stages[0], stages[-1]
        after = bisect(self._stops, (start + end) / 2)
        stretch = self._stops[after] - self._stops[after - 1] if 0 < after < len(self._stops) else math.inf
        # The two stops on either side of one break point have nothing but a jump between them.
        spacing = self._spacing if after % 2 else min(self._spacing, stretch / _LOOKS_PER_STRETCH)
        # The points are uneven, or a periodic drive could show the same phase at all of them.
        cells = range(math.floor(start / spacing), math.ceil(end / spacing))
        looks = [
            time for cell in cells if start < (time := (cell + 0.6 * (cell**2 % 10007 * _GOLDEN % 1)) * spacing) < end
        ]
        if not looks or len(set(stages)) < len(stages):
            return 0.0
        is_stale = self._probed is not None and self._probed is not samples
        self._seen = {time: found for time, found in self._seen.items() if time >= start and not is_stale}
        known, total = [self._coefficients(stage, samples) for stage in stages], 0.0
        for time in looks:
            missed = defaultdict(complex, self._coefficients(time, samples))
            for stage, coefficients in zip(stages, known, strict=True):
                weight = math.prod((time - other) / (stage - other) for other in stages if other != stage)
                for key, value in coefficients.items():
                    missed[key] -= weight * value
            total += min(spacing, end - start) * math.hypot(*map(abs, missed.values()))
            if not total < 1:
                return math.inf
        return total

    def _coefficients(self, time: float, samples: Tensor) -> Coefficients:
        """Return numbers that are linear in the Hamiltonian, and whose length is about its spread of energies."""
        if time in self._seen:
            return self._seen[time]
        if isinstance(hamiltonian := self._hamiltonian_at(time), Operator):
            return self._seen.setdefault(time, _of_terms(hamiltonian))
        # A user's own Hamiltonian shows only in local energies.
        self._probed = samples
        with warnings.catch_warnings(action="ignore"):
            energies = hamiltonian.local_energy(self._model, samples[:: max(len(samples) // _PROBES, 1)])
        scaled = energies.nan_to_num(0, 0, 0) / math.sqrt(len(energies))
        return self._seen.setdefault(time, dict(enumerate(scaled.tolist())))


def _of_terms(operator: Operator) -> Coefficients:
    """Add up the coefficients of like terms. A constant is left out, since it only turns the phase."""
    found: Coefficients = defaultdict(complex)
    for coefficient, letters, modes in operator.terms:
        if letters:
            found[letters, tuple(modes)] += coefficient
    return found
