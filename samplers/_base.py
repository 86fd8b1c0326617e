"""What the samplers share: a split over ranks, a private random stream, walkers, and saving all three."""

import hashlib
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed import ProcessGroup

from torch_prime_sr._devices import CPU
from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import read
from torch_prime_sr._input import checks
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.samplers._power import Power, Setting
from torch_prime_sr.spaces import Spins
from torch_prime_sr.spaces._recognition import space_of

STATE_VERSION = 3


class SharedSampler(ABC):
    """A sampler whose batch can be split over the ranks of `process_group`."""

    _weights: Tensor | None = None

    def __init__(self, process_group: ProcessGroup | None) -> None:
        self._group = process_group

    @property
    def process_group(self) -> ProcessGroup | None:
        """The `torch.distributed` group that shares the batch, or None. All ranks may set it together at any time."""
        return self._group

    @process_group.setter
    def process_group(self, group: ProcessGroup | None) -> None:
        if group is not self._group:
            state = self.state_dict()
            self._group = group
            self.load_state_dict(state)

    @abstractmethod
    def state_dict(self) -> dict[str, Any]: ...

    @abstractmethod
    def load_state_dict(self, state: Mapping[str, Any]) -> None: ...

    @abstractmethod
    def draw(self, model: nn.Module) -> Samples:
        """Draw a new batch of configurations for `model`, and return it with its weights."""

    def sample(self, model: nn.Module) -> Tensor:
        """Draw a batch and return only its configurations; `weights` then has their weights. It needs `power=2`."""
        if self._power.is_flat:
            raise ValueError(
                f"sample() would lose the weights of power={self._power.setting!r}, and give wrong energies. Call "
                "draw(model), whose Samples carry them, or build the sampler with power=2."
            )
        return self.draw(model).configurations

    # Tells this method from a subclass's replacement for it, which lacks the attribute.
    sample.follows_draw = True  # type: ignore[attr-defined]

    @property
    def weights(self) -> Tensor | None:
        """The weights of the last batch's samples, `(n,)`, or None if all are equal."""
        return self._weights

    def __getstate__(self) -> dict[str, Any]:
        # A sweeper is only a cache, and so stays out of the stored format.
        return {name: value for name, value in self.__dict__.items() if name != "_sweeper"} | {"_group": None}

    @cached_property
    def _power(self) -> Power:
        return Power()

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.process_group)

    def _share(self, total: int) -> slice:
        """Return this rank's rows among `total`."""
        index, size = self._ranks.index, self._ranks.size
        if total < size:
            raise ValueError(f"{total} walkers cannot be split over {size} ranks. Use at least one for each.")
        return slice(total * index // size, total * (index + 1) // size)

    def _check_state(self, state: Mapping[str, Any], expected: Mapping[str, Any]) -> None:
        checks.stored_version("a sampler state", state, STATE_VERSION)
        for key, value in expected.items():
            if state.get(key) != value:
                raise ValueError(
                    f"This state belongs to another sampler: its {key} is {state.get(key)!r}, and this one's is "
                    f"{value!r}. Build the sampler as it was built when the state was saved."
                )


class RandomSampler(SharedSampler):
    """A sampler with its own random stream on each rank.

    Random numbers are drawn on the CPU whatever the model's device, so that a saved state resumes on any device.
    """

    # A run that version 0.1 began keeps that version's moves. Its pickles lack this attribute, and so get True.
    _first_moves = True
    # Where the chains of all ranks begin, if that was given.
    _start: Tensor | None = None
    _warned_of_stream = _frozen = False

    def __init__(
        self, n_walkers: int, seed: int | None, process_group: ProcessGroup | None, power: Setting = 2
    ) -> None:
        super().__init__(process_group)
        self._power = Power.checked(power)
        self.n_walkers = checks.integer("n_walkers", n_walkers)
        self._seed = int(torch.randint(2**62, (), device=CPU)) if seed is None else checks.integer("seed", seed, 0)
        # Both hold what is known for all ranks until first use, since the group may be set after construction.
        self._saved_streams: list[Tensor] = []
        self._saved_walkers: Tensor | None = None
        self._stream: torch.Generator | None = None
        self._walkers: Tensor | None = None
        self._first_moves = False

    @property
    def power(self) -> float:
        """The exponent `p` of the distribution |ψ|ᵖ for the next batch. It can be set to a number or to `"auto"`."""
        return float(self._power.value)

    @power.setter
    def power(self, setting: Setting) -> None:
        self._power = Power.checked(setting)

    @property
    def metrics(self) -> dict[str, float]:
        """The last batch's `acceptance`, `power` and `effective_sample_size` by name, where this sampler has them."""
        found = self._figures()
        on_device = {name: each for name, each in found.items() if isinstance(each, Tensor)}
        return found | dict(zip(on_device, read(*on_device.values()) if on_device else (), strict=True))

    def _figures(self) -> dict[str, Any]:
        size = self._power.effective_size
        return {} if size is None else {"power": self._power.value, "effective_sample_size": size}

    @contextmanager
    def frozen(self) -> Iterator[None]:
        """Suspend tuning after the burn-in, in a `with` block, so chains are Markovian and weights share one scale."""
        before, self._frozen = self._frozen, True
        try:
            yield
        finally:
            self._frozen, self._power.anchor = before, None

    def _weighted(self, configurations: Tensor, logs: Callable[[], Tensor]) -> Samples:
        """Return `configurations`, drawn from |ψ|ᵖ, with their importance weights. `logs` computes their log|ψ|."""
        self._weights = None
        if self._power.is_flat:
            self._weights = self._power.weights(
                logs().to(widest_float(configurations.device)), configurations[0].numel(), self._ranks, self._frozen
            )
        return Samples(configurations, self._weights, "importance" if self._power.is_flat else "equal")

    def state_dict(self) -> dict[str, Any]:
        """Return a copy of the walkers and the random state of all ranks. All ranks must call it together."""
        streams, walkers = self._saved_streams, self._saved_walkers
        if self._stream is not None:
            streams = self._ranks.gather_objects(self._stream.get_state())
        if self._walkers is not None:
            walkers = self._ranks.gather(self._walkers).cpu()
        return {
            "version": STATE_VERSION,
            **self._identity(),
            "seed": self._seed,
            "first_moves": self._first_moves,
            "power": self.power,
            "streams": [stream.clone() for stream in streams],
            "walkers": None if walkers is None else walkers.clone(),
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restore what `state_dict()` saved. With another number of ranks, walkers stay but random streams restart."""
        self._check_state(self._with_sector_freed(state), self._identity())
        self._seed, self._first_moves = state["seed"], state.get("first_moves", True)
        self._saved_streams = [stream.to(CPU, copy=True) for stream in state["streams"]]
        self._saved_walkers = None if state["walkers"] is None else state["walkers"].to(CPU, copy=True)
        self._stream = self._walkers = None
        if self._power.setting == "auto" and state.get("power", 2) < 2:
            self._power.value = state["power"]

    def _with_sector_freed(self, state: Mapping[str, Any]) -> Mapping[str, Any]:
        """Let a sampler of all magnetisations go on from one of a single magnetisation, with a warning.

        Version 0.3 kept some Heisenberg models to one sector by default, for which today's default is all sectors.
        """
        if not isinstance(space := space_of(self), Spins) or space.totals:
            return state
        smallest = space.least_polarised
        own, narrower = self._identity(), {"space": repr(smallest), "magnetization": smallest.magnetization}
        if not (keys := [key for key, value in narrower.items() if key in own and state.get(key) == value]):
            return state
        warnings.warn(
            f"This state was saved at magnetization={smallest.magnetization}, and the sampler now goes through all "
            "sectors, where the model is not yet trained. To stay in one, give the Hamiltonian that magnetization.",
            stacklevel=3,
        )
        return {**state, **{key: own[key] for key in keys}}

    def adopt_walkers(self, state: Mapping[str, Any]) -> bool:
        """Begin the burn-in at the walkers in another sampler's `state` if they fit, and return whether they do."""
        if state.get("walkers") is None or not self._fits(state):
            return False
        self._start = state["walkers"].to(CPU, copy=True)
        return True

    def _fits(self, state: Mapping[str, Any]) -> bool:
        if (space := space_of(self)) is not None:  # Whatever moves have led to them.
            return state["walkers"].shape[1:] == (space.n_modes,) and bool(space.contains(state["walkers"]).all())
        return all(state.get(key) == value for key, value in self._identity().items() if key != "n_walkers")

    def reseed(self, seed: int) -> None:
        """Start a new random stream, determined by `seed` and the original seed. The walkers stay where they are."""
        self._seed = mixed_seed(self._seed, checks.integer("seed", seed, 0))
        self._saved_streams, self._stream = [], None

    def __getstate__(self) -> dict[str, Any]:
        # A copy has no group, and so is a sampler of this rank's walkers alone.
        return super().__getstate__() | {"n_walkers": self.n_walkers if self._walkers is None else len(self._walkers)}

    def _identity(self) -> dict[str, Any]:
        """Return what a saved state must agree with."""
        return {"n_walkers": self.n_walkers}

    @property
    def _n_local(self) -> int:
        share = self._share(self.n_walkers)
        return len(range(self.n_walkers)[share])

    @property
    def _generator(self) -> torch.Generator:
        if self._stream is None:
            self._stream = torch.Generator(CPU)
            if len(self._saved_streams) == self._ranks.size:
                self._stream.set_state(self._saved_streams[self._ranks.index])
            else:
                history = [stream.numpy().tobytes() for stream in self._saved_streams]
                self._stream.manual_seed(mixed_seed(self._seed, self._ranks.index, history))
        return self._stream

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=CPU)

    def _draw_with(self, name: str, function: Callable[[Any, torch.Generator], Any], argument: object) -> Any:
        """Call a user's function with this sampler's stream, and warn once if it uses torch's instead."""
        shared_stream = torch.get_rng_state()
        result = function(argument, self._generator)
        if not self._warned_of_stream and not torch.equal(shared_stream, torch.get_rng_state()):
            self._warned_of_stream = True
            warnings.warn(
                f"{name} draws from torch's global generator, so a run will not resume exactly, and ranks may repeat "
                "each other's draws. Pass generator=generator to each random function.",
                stacklevel=3,
            )
        return result

    def _current_walkers(self) -> Tensor | None:
        """Return this rank's walkers, or None if there have been none yet."""
        if self._walkers is None and self._saved_walkers is not None:
            return self._saved_walkers[self._share(self.n_walkers)]
        return self._walkers


def mixed_seed(*parts: object) -> int:
    """Derive a seed, so that neighbouring seeds and ranks get unrelated streams."""
    return int.from_bytes(hashlib.sha256(repr(parts).encode()).digest()[:7])
