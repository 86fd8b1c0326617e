"""What the optimizers share: a class that validates and owns state, over the function `sr_step`."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import full_precision
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._devices.transfers import gathered_checks
from torch_prime_sr._input import checks
from torch_prime_sr._jacobian.blocks import as_real, n_columns, shaped_like
from torch_prime_sr._optim import inputs
from torch_prime_sr._optim.control import Control
from torch_prime_sr._optim.probe import displaced_energies
from torch_prime_sr._optim.settings import (
    SHARED_SETTINGS,
    Settings,
    checked,
    is_auto,
    refuse_differences,
    says_auto,
    warn_of_absolute_rates,
)
from torch_prime_sr._optim.step import Carried, Diagnostics, grouped_step
from torch_prime_sr._wavefunctions.samples import Samples

_STATE_VERSION = 2
# The key in `state` for what belongs to the whole solve and not to one parameter.
_SHARED = "shared"


class Reconfiguration(torch.optim.Optimizer):
    """The base class of `PrimeSR`, `SPRING` and `MinSR`. Settings live in `param_groups`, and all else in `state`."""

    def __init__(
        self, params: ParamsT, process_group: "torch.distributed.ProcessGroup | None", **defaults: Any
    ) -> None:
        self._process_group: torch.distributed.ProcessGroup | None = None
        super().__init__(params, defaults | checked(defaults))
        self.process_group = process_group

    @property
    def process_group(self) -> "torch.distributed.ProcessGroup | None":
        """The ranks that share each step, or None. All must set it together, and then get rank 0's parameters."""
        return self._process_group

    @process_group.setter
    def process_group(self, group: "torch.distributed.ProcessGroup | None") -> None:
        if group is not None and not isinstance(group, torch.distributed.ProcessGroup):
            raise TypeError(f"process_group must be a torch.distributed group or None, got {group!r}.")
        self._process_group = group
        self._take_first_ranks(self.param_groups)

    @property
    def diagnostics(self) -> Diagnostics | None:
        """The `Diagnostics` of the last step, such as its momentum and its length, or None before the first step."""
        shared = self._shared()
        return Diagnostics(**shared["diagnostics"]) if shared else None

    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Any] | None = None,
        *,
        jacobian: inputs.JacobianLike | None = None,
        local_energies: Tensor | Callable[[], Tensor] | None = None,
        weights: Samples | Tensor | None = None,
    ) -> None:
        """Update the parameters from one batch of samples. If this raises, parameters and state are unchanged.

        Args:
            closure: May return `(jacobian, local_energies)` or `(jacobian, local_energies, weights)` in place of the
                keywords.
            jacobian: The uncentred derivatives of log ψ for `n` samples and `P` parameters: a `Jacobian`, an `(n, P)`
                tensor, or the dict or tuple that `torch.func.vmap(torch.func.grad(...))` returns.
            local_energies: A tensor `(n,)`, or a function of no arguments that computes it for this batch at the
                current parameters. `lr="auto"` needs the function, and on some steps calls it twice more to probe.
            weights: The `Samples`, or a tensor of their weights, `(n,)`. Needed only if `jacobian` was not made from
                `Samples`. A tensor is read as counts of merged samples if it can be, and else as exact probabilities.

        Raises:
            NonFiniteError: The step is not finite, or over a quarter of the samples are not, here or in a probe.
        """
        if closure is not None:
            with torch.enable_grad():
                returned: Any = closure()
            if isinstance(returned, tuple | list) and len(returned) in (2, 3):
                if not (jacobian is None and local_energies is None and (weights is None or len(returned) == 2)):
                    raise ValueError("The batch came from both the closure and the keywords. Give it only once.")
                jacobian, local_energies, *rest = returned
                weights = rest[0] if rest else weights
        if jacobian is None or local_energies is None:
            raise ValueError(inputs.USAGE)
        if is_auto(self.param_groups) and not callable(local_energies):
            raise ValueError(inputs.AUTO_USAGE)

        everything = [parameter for group in self.param_groups for parameter in group["params"]]
        parameters = [parameter for parameter in everything if parameter.requires_grad]
        inputs.check_parameters(parameters)
        device = parameters[0].device
        names = [name for group in self.param_groups for name in group.get("param_names", ())] or None
        with full_precision(device), gathered_checks():
            with torch.enable_grad():
                given = local_energies() if callable(local_energies) else local_energies
            is_complex = isinstance(given, Tensor) and given.is_complex()
            matched = inputs.as_matrix(jacobian, everything, names, is_complex)
            energies = inputs.per_sample("local_energies", given, matched.n_samples, device)
            weighting = inputs.weighting(jacobian, given, weights, ranks := Ranks(self._process_group))
            # Read anew, since schedulers and users write to the groups.
            settings = Settings.of(self.param_groups, device)
            carried = self._recall(parameters, settings.solve_dtype)
            if settings.auto_lr and carried.control is None:
                warn_of_absolute_rates(self.param_groups)
            probe = partial(displaced_energies, parameters, local_energies, given) if callable(local_energies) else None
            # The budget decides how many collectives a step has, so the ranks must agree on it.
            with memory.memory_budget(min(ranks.counts(memory.budget(device), device))):
                outcome = grouped_step(matched, energies, weighting, carried, settings, ranks, probe)
            self._commit(parameters, *outcome)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters, which start without momentum. It may differ from the others in `lr` only."""
        if isinstance(param_group, dict):
            shared = self.param_groups[0] if self.param_groups else self.defaults
            param_group = {key: shared[key] for key in SHARED_SETTINGS if key in shared} | param_group
            if shared.get("auto_lr") and says_auto(param_group.get("lr")):
                param_group["lr"] = 1.0
            param_group |= checked(self.defaults | param_group)
            if unknown := (param_group.keys() & SHARED_SETTINGS) - self.defaults.keys():
                raise ValueError(f"{type(self).__name__} has no setting {min(unknown)}. Remove it from the group.")
            refuse_differences([*self.param_groups[:1], param_group])
        super().add_param_group(param_group)
        self._take_first_ranks(self.param_groups[-1:])

    def state_dict(self) -> dict[str, Any]:
        """Return the optimizer's state as tensors, numbers, strings and plain containers, with a format version."""
        state = super().state_dict()
        return {"version": _STATE_VERSION, **state, "param_groups": checks.without_numpy(state["param_groups"])}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore a copy of the state and the settings in `state_dict`. The process group stays as it is."""
        checks.stored_version("an optimizer state", state_dict, _STATE_VERSION)
        groups = state_dict["param_groups"]
        if ("momentum" in groups[0]) != ("momentum" in self.defaults):
            saved_by = "SPRING or MinSR" if "momentum" in groups[0] else "PrimeSR"
            raise ValueError(f"This state was saved by {saved_by}. Load it into the same kind of optimizer.")
        indices = (index for group in groups for index in group["params"])
        for index, parameter in zip(indices, (p for group in self.param_groups for p in group["params"]), strict=False):
            direction = state_dict["state"].get(index, {}).get("direction", parameter)
            if (direction.shape, direction.is_complex()) != (parameter.shape, parameter.is_complex()):
                raise ValueError(
                    f"This state belongs to another model: its parameter {index} is {direction.dtype} of shape "
                    f"{tuple(direction.shape)}, not {parameter.dtype} of shape {tuple(parameter.shape)}."
                )
        super().load_state_dict(deepcopy(state_dict))
        if is_auto(groups) != is_auto([self.defaults]):
            # A group's `lr` has changed its meaning, also for the groups that are added from now on.
            self.defaults = {key: value for key, value in groups[0].items() if key in (*SHARED_SETTINGS, "lr")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A copy is a local optimizer: process groups cannot be copied.
        self.__dict__.setdefault("_process_group", None)

    def _take_first_ranks(self, groups: list[dict[str, Any]]) -> None:
        if self._process_group is not None:
            for parameter in (each for group in groups for each in group["params"]):
                parameter.detach().copy_(Ranks(self._process_group).first(parameter.detach()))

    def _shared(self) -> Mapping[str, Any]:
        shared: Mapping[str, Any] = cast(dict[Any, Any], self.state).get(_SHARED, {})
        return shared

    def _recall(self, parameters: list[Tensor], dtype: torch.dtype) -> Carried:
        device = parameters[0].device
        pieces = []
        for parameter in parameters:
            direction = self.state.get(parameter, {}).get("direction")
            pieces.append(as_real(torch.zeros_like(parameter) if direction is None else direction).flatten())
        shared = self._shared()
        control = shared.get("control")
        return Carried(
            torch.cat([piece.to(device) for piece in pieces]).to(dtype),
            shared.get("momentum"),
            shared.get("basis"),
            None if control is None else Control(**control),
            self.diagnostics,
        )

    def _commit(self, parameters: list[Tensor], change: Tensor, carried: Carried) -> None:
        assert carried.diagnostics is not None
        sizes, dtype = n_columns(parameters), parameters[0].dtype.to_real()
        change, direction = change.to(dtype), carried.direction.to(dtype)
        # Entries are replaced, never written to, so that an earlier `state_dict()` stays a snapshot.
        for parameter, moved, remembered in zip(parameters, change.split(sizes), direction.split(sizes), strict=True):
            parameter.add_(shaped_like(parameter, moved))
            self.state[parameter] = {"direction": shaped_like(parameter, remembered)}
        shared = {"momentum": carried.momentum, "basis": carried.basis, "diagnostics": asdict(carried.diagnostics)}
        control = {} if carried.control is None else {"control": dict(vars(carried.control))}
        cast(dict[Any, Any], self.state)[_SHARED] = shared | control
