"""What a recipe offers to a run that finds its own start and size. `_runs/search.py` makes the choices."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, Protocol

from torch import nn

from torch_prime_sr.samplers._chain import ChainSampler

Design = Mapping[str, Any]
"""The settings of a config that say which model is meant, such as its sector and its size."""


class Candidate(NamedTuple):
    """A small model that is worth a trial."""

    name: str
    design: Design
    model: nn.Module
    is_random: bool = False
    """Whether its first energy says nothing, and it needs twice the steps of the others."""


class Lengths(NamedTuple):
    """The numbers of steps in which a kind of model learns something."""

    piece: int
    """A search is stored, and looks whether a stage has stalled, after so many."""
    fewest: int
    """The last model is the best that gets so many."""
    enough: int
    """Time for more than these goes to more walkers."""


class SearchSpace(Protocol):
    """Models that take each other over, by their methods `as_start` and `start_from`."""

    lengths: Lengths
    trial_walkers: int

    def first_design(self) -> Design:
        """Return the smallest that has all the sizes which the user has asked for."""
        ...

    def candidates(self) -> Iterator[Candidate]:
        """Yield at least one, and the likeliest first. Random choices use torch's generator."""
        ...

    def build(self, design: Design) -> nn.Module: ...

    def larger(self, design: Design) -> list[Design]:
        """Return the designs that can take this one over, with the best last. The user's own sizes are in all."""
        ...

    def sector_of(self, design: Design) -> str: ...

    def size_of(self, design: Design) -> str: ...

    def least_walkers(self, design: Design) -> int: ...

    def sampler(self, n_walkers: int, n_proposals: int | None, is_warm: bool) -> ChainSampler:
        """Return one with a burn-in that suits new walkers, or those of a nearly equal model if it `is_warm`."""
        ...

    def seconds(self, design: Design, n_walkers: int) -> float:
        """Return about how long a step takes on one core. It must not depend on the machine."""
        ...
