"""`PrimeSR`, `SPRING` and `MinSR`: classes that validate and own state, over the function `sr_step`."""

import warnings
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import asdict
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torch_prime_sr import _checks, _memory
from torch_prime_sr._jacobian.blocks import as_real, n_columns, shaped_like
from torch_prime_sr._optim import inputs
from torch_prime_sr._optim.step import Diagnostics, Memory, NonFiniteError, Settings, sr_step
from torch_prime_sr._precision import full_precision, widest_float
from torch_prime_sr._ranks import Ranks

DEFAULT_MOMENTUM = 0.9
_STATE_VERSION = 1
# The key in `state` for what belongs to the whole solve and not to one parameter.
_SHARED = "shared"
_SETTINGS = ("momentum", "damping", "norm_constraint", "energy_clip", "clip_scale", "rank_rtol", "solve_dtype")


class _Reconfiguration(torch.optim.Optimizer):
    """What the three optimizers share. Settings live in `param_groups` and all else in `state`, as torch expects."""

    def __init__(
        self, params: ParamsT, process_group: "torch.distributed.ProcessGroup | None", **defaults: Any
    ) -> None:
        if process_group is not None and not isinstance(process_group, torch.distributed.ProcessGroup):
            raise TypeError(f"process_group must be a torch.distributed group or None, got {process_group!r}.")
        self._process_group = process_group
        super().__init__(params, defaults | _checked(defaults))

    @property
    def diagnostics(self) -> Diagnostics | None:
        """What the last step did, or None before the first."""
        shared = self._shared()
        return Diagnostics(**shared["diagnostics"]) if shared else None

    def step(  # type: ignore[override]
        self,
        closure: Callable[[], Any] | None = None,
        *,
        jacobian: inputs.JacobianLike | None = None,
        local_energies: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        """Update the parameters from one batch. If this raises, parameters and state are as they were.

        Args:
            closure: May return `(jacobian, local_energies)` or `(jacobian, local_energies, weights)` in place of the
                keywords.
            jacobian: The raw derivatives of log ψ: a `Jacobian`, an `(n, P)` tensor, or the dict or tuple that
                `torch.func.vmap(torch.func.grad(...))` returns.
            local_energies: `(n,)`.
            weights: Probabilities of the samples, `(n,)`, for an exact sum. Weighted energies are not clipped.

        Raises:
            NonFiniteError: Over a quarter of the batch, or the step, is not finite.
        """
        if closure is not None:
            with torch.enable_grad():
                returned = closure()
            if isinstance(returned, tuple | list) and len(returned) in (2, 3):
                if not (jacobian is None and local_energies is None and (weights is None or len(returned) == 2)):
                    raise ValueError("The batch came from both the closure and the keywords. Give it only once.")
                jacobian, local_energies, weights = (*returned, weights)[:3]
        if jacobian is None or local_energies is None:
            raise ValueError(inputs.USAGE)

        everything = [parameter for group in self.param_groups for parameter in group["params"]]
        parameters = [parameter for parameter in everything if parameter.requires_grad]
        inputs.check_parameters(parameters)
        device = parameters[0].device
        names = [name for group in self.param_groups for name in group.get("param_names", ())] or None
        with full_precision(device):
            is_complex = isinstance(local_energies, Tensor) and local_energies.is_complex()
            matched = inputs.as_jacobian(jacobian, everything, names, is_complex)
            energies = inputs.per_sample("local_energies", local_energies, matched.shape[0], device)
            if weights is not None:
                weights = inputs.per_sample("weights", weights, matched.shape[0], device)
            settings = self._settings(device)
            memory = self._recall(parameters, settings.solve_dtype)
            rates = self._learning_rates(memory.direction)
            ranks = Ranks(self._process_group)
            # The budget decides how many collectives a step has, so the ranks must agree on it.
            with _memory.memory_budget(min(ranks.counts(_memory.budget(device), device))):
                outcome = sr_step(matched, energies, weights, rates, memory, settings, ranks)
            self._commit(parameters, *outcome)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add parameters, which start without momentum. A group may differ from the others in `lr` only."""
        if isinstance(param_group, dict):
            shared = self.param_groups[0] if self.param_groups else self.defaults
            param_group = {key: shared[key] for key in _SETTINGS if key in shared} | param_group
            param_group |= _checked(self.defaults | param_group)
            if unknown := (param_group.keys() & _SETTINGS) - self.defaults.keys():
                raise ValueError(f"{type(self).__name__} has no setting {min(unknown)}. Remove it from the group.")
            self._refuse_differences([*self.param_groups[:1], param_group])
        super().add_param_group(param_group)
        self._share_over(self._process_group, self.param_groups[-1:])

    def state_dict(self) -> dict[str, Any]:
        """Return the state as tensors, numbers, strings and plain containers, with a format version."""
        return {"version": _STATE_VERSION, **super().state_dict()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Take a copy of saved state and settings. The process group stays as it is."""
        _checks.stored_version("an optimizer state", state_dict, _STATE_VERSION)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # A copy is a local optimizer: process groups cannot be copied.
        self.__dict__.setdefault("_process_group", None)

    def _share_over(self, group: "torch.distributed.ProcessGroup | None", groups: list[dict[str, Any]]) -> None:
        """Take steps together with the ranks of `group`, starting from the first rank's parameters in `groups`."""
        self._process_group = group
        for parameter in (each for added in groups for each in added["params"]) if group is not None else ():
            parameter.detach().copy_(Ranks(group).first(parameter.detach()))

    def _shared(self) -> Mapping[str, Any]:
        shared: Mapping[str, Any] = cast(dict[Any, Any], self.state).get(_SHARED, {})
        return shared

    def _refuse_differences(self, groups: list[dict[str, Any]]) -> None:
        for key in _SETTINGS:
            if len(values := {group.get(key) for group in groups}) > 1:
                raise ValueError(
                    f"Parameter groups may differ in lr only, because one solve couples them, but {key} is "
                    f"{' and '.join(sorted(map(repr, values)))}."
                )

    def _settings(self, device: torch.device) -> Settings:
        """Read the settings anew, since schedulers and users write to the groups."""
        self._refuse_differences(self.param_groups)
        values: dict[str, Any] = {"momentum": None, "rank_rtol": None} | _checked(self.param_groups[0])
        name = values.pop("solve_dtype")
        return Settings(**values, solve_dtype=getattr(torch, name) if name else widest_float(device))

    def _learning_rates(self, direction: Tensor) -> Tensor:
        rates = []
        for group in self.param_groups:
            size = sum(n_columns([parameter for parameter in group["params"] if parameter.requires_grad]))
            rates.append(direction.new_full((size,), _learning_rate(group["lr"])))
        return torch.cat(rates)

    def _recall(self, parameters: list[Tensor], dtype: torch.dtype) -> Memory:
        device = parameters[0].device
        pieces = []
        for parameter in parameters:
            direction = self.state.get(parameter, {}).get("direction")
            pieces.append(as_real(torch.zeros_like(parameter) if direction is None else direction).flatten())
        shared = self._shared()
        basis = shared.get("basis")
        return Memory(
            torch.cat([piece.to(device, dtype) for piece in pieces]),
            shared.get("momentum"),
            None if basis is None else basis.to(device),
        )

    def _commit(self, parameters: list[Tensor], change: Tensor, memory: Memory, diagnostics: Diagnostics) -> None:
        sizes, dtype = n_columns(parameters), parameters[0].dtype.to_real()
        change, direction = change.to(dtype), memory.direction.to(dtype)
        if not (change.isfinite().all() and direction.isfinite().all()):
            raise NonFiniteError(f"The step overflows {dtype}, so it was not taken. Check the local energies.")
        # Entries are replaced, never written to, so that an earlier `state_dict()` stays a snapshot.
        for parameter, moved, remembered in zip(parameters, change.split(sizes), direction.split(sizes), strict=True):
            parameter.add_(shaped_like(parameter, moved))
            self.state[parameter] = {"direction": shaped_like(parameter, remembered)}
        shared = {"momentum": memory.momentum, "basis": memory.basis, "diagnostics": asdict(diagnostics)}
        cast(dict[Any, Any], self.state)[_SHARED] = shared


class PrimeSR(_Reconfiguration):
    """Stochastic reconfiguration whose momentum sets itself.

    With `O` the centred Jacobian and `Ē` the clipped and centred local energies, both divided by `√(n−1)`::

        T = O Oᵀ,  α = (tr T)² / ‖T‖²,  r = rank T,  V = the ⌈α⌉ leading eigenvectors,  β = ‖Vᵀ V_prev‖
        μ = 1 − (1 − √(β / √min(⌈α⌉, ⌈α_prev⌉))) (1 − (α / r)^¼)
        Δ = μ Δ_prev − Oᵀ (T + damping)⁻¹ (μ O Δ_prev + Ē)
        θ += Δ min(lr, √norm_constraint / ‖Δ‖)

    The overlap compares row `i` with row `i` of the last batch, so keep the walkers in order. A step takes
    `O(k³)` time and about `5 k²` numbers beyond the Jacobian, where `k` is the smaller of `n` and `P`.

    Args:
        params: Parameters, named parameters, or groups that differ in `lr` only.
        lr: The learning rate.
        damping: Added to the diagonal of `T`.
        norm_constraint: The largest squared length of a step, or None.
        energy_clip: Local energies are clipped to this many deviations from their mean, or not at all if None.
        clip_scale: The deviation: `"std"`, or `"mad"` for the mean absolute deviation.
        rank_rtol: Eigenvalues above this share of the largest count towards `r`. By default `n` times the
            Jacobian's machine epsilon.
        solve_dtype: The precision of the solve. By default float64, where the device has it.
        process_group: The `torch.distributed` group over which the batch is split, or None. Every rank starts from
            the first one's parameters; buffers are yours to make equal.

    Example:
        >>> theta = torch.zeros(2, requires_grad=True)
        >>> optimizer = PrimeSR([theta])
        >>> optimizer.step(jacobian=torch.eye(2), local_energies=torch.tensor([1.0, -1.0]))
        >>> bool(theta[0] < 0 < theta[1])
        True

    Reference:
        Wang and Liu, Momentum Stability and Adaptive Control in Stochastic Reconfiguration, arXiv:2604.18357.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.02,
        *,
        damping: float = 1e-3,
        norm_constraint: float | None = 1e-3,
        energy_clip: float | None = 5.0,
        clip_scale: str = "std",
        rank_rtol: float | None = None,
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            rank_rtol=rank_rtol,
            solve_dtype=solve_dtype,
        )


class SPRING(_Reconfiguration):
    """The step of `PrimeSR` with a fixed `momentum` between 0 and 1, and so without an eigendecomposition.

    The other arguments mean what they do for `PrimeSR`. The method is by Goldshlager, Abrahamsen and Lin (2024).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.02,
        *,
        momentum: float = DEFAULT_MOMENTUM,
        damping: float = 1e-3,
        norm_constraint: float | None = 1e-3,
        energy_clip: float | None = 5.0,
        clip_scale: str = "std",
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            process_group,
            lr=lr,
            momentum=momentum,
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            solve_dtype=solve_dtype,
        )
        if momentum == 1:
            warnings.warn(
                "SPRING can diverge at momentum=1: directions that the samples do not see are never damped "
                "(Wang and Liu, arXiv:2604.18357). Use a momentum below 1, or PrimeSR.",
                stacklevel=2,
            )


class MinSR(SPRING):
    """Stochastic reconfiguration without momentum. The arguments mean what they do for `PrimeSR`.

    The method is by Chen and Heyl (2024).
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 0.02,
        *,
        damping: float = 1e-3,
        norm_constraint: float | None = 1e-3,
        energy_clip: float | None = 5.0,
        clip_scale: str = "std",
        solve_dtype: torch.dtype | None = None,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        super().__init__(
            params,
            lr,
            momentum=0.0,
            damping=damping,
            norm_constraint=norm_constraint,
            energy_clip=energy_clip,
            clip_scale=clip_scale,
            solve_dtype=solve_dtype,
            process_group=process_group,
        )


def _learning_rate(value: object) -> float:
    rate = _checks.finite("lr", value.item() if isinstance(value, Tensor) else value)
    if rate < 0:
        raise ValueError(f"lr must not be negative, got {rate}.")
    return rate


def _checked(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return a group's shared settings as plain numbers and strings, if they and its `lr` are valid."""
    _learning_rate(group["lr"])
    values = {key: group[key] for key in _SETTINGS if key in group}
    values["damping"] = _checks.positive("damping", values["damping"])
    for key in ("norm_constraint", "energy_clip", "rank_rtol"):
        if values.get(key) is not None:
            values[key] = _checks.positive(key, values[key])
    if (values.get("rank_rtol") or 0) >= 1:
        raise ValueError(f"rank_rtol must be below 1, got {values['rank_rtol']}.")
    if "momentum" in values:
        values["momentum"] = _checks.finite("momentum", values["momentum"])
        if not 0 <= values["momentum"] <= 1:
            raise ValueError(f"momentum must be between 0 and 1, got {values['momentum']}.")
    if values["clip_scale"] not in ("std", "mad"):
        raise ValueError(f"clip_scale must be 'std' or 'mad', got {values['clip_scale']!r}.")
    if values["solve_dtype"] is not None:
        values["solve_dtype"] = str(values["solve_dtype"]).removeprefix("torch.")
        if values["solve_dtype"] not in ("float32", "float64"):
            raise ValueError(f"solve_dtype must be torch.float32, torch.float64 or None, got {group['solve_dtype']!r}.")
    return values
