"""Asking a model for its updates."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from typing import Any

from torch import Tensor, nn

from torch_prime_sr._devices import memory
from torch_prime_sr._updates.base import METHODS, CompiledUpdates, TorchUpdates, UserUpdates
from torch_prime_sr._updates.check import check_once, is_a_users
from torch_prime_sr._wavefunctions import fast_paths, wavefunction
from torch_prime_sr._wavefunctions.modules import uncompiled
from torch_prime_sr.protocols import SpinShortcuts
from torch_prime_sr.spaces import Space
from torch_prime_sr.spaces._shifts import Shifts


def updates_of(model: nn.Module, x: Tensor, space: Space | None) -> TorchUpdates | CompiledUpdates | None:
    """Return the model's updates at the configurations `x` and its present parameters, if it has any."""
    if not callable(method := fast_paths.method(model, "updates")):
        if fast_paths.method(model, "spin_shortcuts") is None and any(map(_has_its_own, model.modules())):
            fast_paths.say_if_lost(model, "updates", "spin_shortcuts")
        return None
    if (names_space := _names_space(getattr(method, "__func__", method))) is None:
        fast_paths.say_lost(model, "its method updates cannot be called as updates(x)", "Change that, or its name")
        return None
    # A copy, since a user's object may move its walkers in place.
    found = method(x.clone(), space=space) if names_space else method(x.clone())
    if found is None or isinstance(found, TorchUpdates | CompiledUpdates):
        return found
    if not any(getattr(found, name, None) for name in METHODS):  # The name may have been in use for something else.
        cause = f"its method updates returns a {type(found).__name__}, which has no methods ratios and move"
        fast_paths.say_lost(model, cause, "Return protocols.Updates from it, or give it another name")
        return None
    return UserUpdates(uncompiled(model), x, found)


def torch_updates_of(model: nn.Module, x: Tensor, space: Space | None) -> TorchUpdates | None:
    """Return the same in plain torch, as a part of a larger model needs them."""
    found = updates_of(model, x, space)
    return found.plain if isinstance(found, CompiledUpdates) else found


def spin_shortcuts_of(model: nn.Module, space: Space) -> SpinShortcuts | None:
    """Return what a model without updates offers for spins ½."""
    method = fast_paths.method(model, "spin_shortcuts") if space.is_spin_half else None
    return None if method is None else method()


class Offer:
    """What a model offers for a batch `x`, which `shifts` will change. At most one of the attributes is set.

    Args:
        widths: Those to which the moves will be padded. By default all have the widest shift's.
        is_sweep: Whether the shifts are proposals, which may lead out of the space.

    Attributes:
        loops: The compiled twin of its updates.
        has_updates: Whether `chunks` gives updates in plain torch.
    """

    def __init__(
        self,
        model: nn.Module,
        x: Tensor,
        space: Space,
        shifts: Shifts,
        widths: Iterable[int] = (),
        is_sweep: bool = False,
    ) -> None:
        self._model, self._x, self._space = model, x, space
        # A walker's tables are taken to be no larger than its forward pass.
        self._rows = memory.chunks(len(x), wavefunction.profile(model, x).bytes_per_sample, x.device)
        first = updates_of(model, x[self._rows[0]], space)
        self.loops = first.loops if isinstance(first, CompiledUpdates) else None
        if is_sweep and space.is_exclusive and isinstance(first, CompiledUpdates) and not first.knows_exclusion:
            self.loops = None
        self.has_updates = first is not None and self.loops is None
        if self.has_updates:
            self._first = first.plain if isinstance(first, CompiledUpdates) else first
        # Our own loops are checked by the tests, but a user's method may pass on those of another ψ.
        if self.has_updates or (self.loops and is_a_users(fast_paths.method(model, "updates"))):
            for width in widths or [shifts.width]:
                check_once(model, x, space, shifts, width, lambda some: torch_updates_of(model, some, space))

    def chunks(self) -> Iterator[tuple[slice, TorchUpdates | None]]:
        """Yield runs of rows that suit the memory budget, each with its updates. It may be called once."""
        yield self._rows[0], self.__dict__.pop("_first")
        for rows in self._rows[1:]:
            yield rows, torch_updates_of(self._model, self._x[rows], self._space)


def _has_its_own(module: nn.Module) -> bool:
    """Return whether a module has a fast path that does not merely pass on those of its parts."""
    offers = any(callable(getattr(module, name, None)) for name in ("updates", "spin_shortcuts"))
    return offers and not getattr(module, "borrows_updates", False)


@lru_cache(maxsize=64)
def _names_space(function: Callable[..., Any]) -> bool | None:
    """Return whether a method `updates` has a parameter `space`, or None if it is a method for something else."""
    try:
        signature = inspect.signature(function)
        keywords = {"space": None} if "space" in signature.parameters else {}
        signature.bind("self", "x", **keywords)
    except (TypeError, ValueError):
        return None
    return bool(keywords)
