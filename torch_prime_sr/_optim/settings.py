"""The optimizers' settings: their defaults, their checks, and the form in which a step reads them."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_prime_sr._devices.precision import widest_float
from torch_prime_sr._input import checks

DEFAULT_LR = 0.02
DEFAULT_MOMENTUM = 0.9
DEFAULT_CLIP = 5.0
PAPER_NORM_CONSTRAINT = 1e-3
# Under lr="auto" this only backs up the trust radius, and so can be wider.
AUTO_NORM_CONSTRAINT = 0.0225
_LOWEST_PEAK = 0.25
# What parameter groups must agree on, because one solve couples them.
SHARED_SETTINGS = (
    *("momentum", "damping", "norm_constraint", "energy_clip", "clip_scale"),
    *("rank_rtol", "solve_dtype", "auto_lr"),
)


@dataclass(frozen=True)
class Settings:
    """The optimizers' arguments. A `momentum` of None selects the adaptive rule."""

    momentum: float | None
    damping: float
    norm_constraint: float | None
    energy_clip: float | None
    clip_scale: str
    rank_rtol: float | None
    solve_dtype: torch.dtype
    rates: tuple[float, ...]
    """The `lr` of each trainable parameter."""
    auto_lr: bool = False

    @property
    def rate(self) -> float:
        """The highest `lr`, which the step uses. Parameters with a lower `lr` take a smaller part of the step."""
        return max(self.rates)

    @classmethod
    def of(cls, groups: Sequence[Mapping[str, Any]], device: torch.device) -> "Settings":
        refuse_differences(groups)
        values: dict[str, Any] = {"momentum": None, "rank_rtol": None} | checked(groups[0])
        name = values.pop("solve_dtype")
        values["rates"] = tuple(
            learning_rate(group["lr"]) for group in groups for each in group["params"] if each.requires_grad
        )
        return cls(**values, solve_dtype=getattr(torch, name) if name else widest_float(device))


def is_auto(groups: Sequence[Mapping[str, Any]]) -> bool:
    """Return whether an optimizer's parameter groups were made with `lr="auto"`."""
    return bool(groups[0].get("auto_lr"))


def says_auto(value: object) -> bool:
    """Return whether a setting, which may be a tensor, is the word "auto"."""
    return isinstance(value, str) and value == "auto"


def warn_of_absolute_rates(groups: Sequence[Mapping[str, Any]]) -> None:
    """Warn if `lr` stays far below 1 under `lr="auto"`, judging also by a scheduler's initial and peak values."""
    peak = max(float(group.get(key, 0)) for group in groups for key in ("lr", "initial_lr", "max_lr"))
    if 0 < peak < _LOWEST_PEAK:
        warnings.warn(
            f'Under lr="auto" the lr of a group multiplies the step, and here it is at most {peak:g}, so training will '
            "crawl. Let the scheduler peak at 1, as with OneCycleLR(optimizer, max_lr=1), or use cooldown_schedule.",
            stacklevel=5,
        )


def refuse_differences(groups: Sequence[Mapping[str, Any]]) -> None:
    """Refuse groups that differ in more than `lr`."""
    for key in SHARED_SETTINGS:
        if len(values := {group.get(key) for group in groups}) > 1:
            raise ValueError(
                f"Parameter groups may differ in lr only, because one solve couples them, but {key} is "
                f"{' and '.join(sorted(map(repr, values)))}."
            )


def learning_rate(value: object) -> float:
    if isinstance(value, str):
        raise ValueError(
            f'lr must be a number, got {value!r}. Only PrimeSR sets its own rate, as PrimeSR(params, lr="auto").'
        )
    rate = checks.finite("lr", value.item() if isinstance(value, Tensor) else value)
    if rate < 0:
        raise ValueError(f"lr must not be negative, got {rate}.")
    return rate


def checked(group: Mapping[str, Any]) -> dict[str, Any]:
    """Return a group's shared settings as plain numbers and strings, if they and its `lr` are valid."""
    learning_rate(group["lr"])
    values = {key: group[key] for key in SHARED_SETTINGS if key in group}
    values["damping"] = checks.positive("damping", values["damping"])
    for key in ("norm_constraint", "energy_clip", "rank_rtol"):
        if values.get(key) is not None:
            values[key] = checks.positive(key, values[key])
    if (values.get("rank_rtol") or 0) >= 1:
        raise ValueError(f"rank_rtol must be below 1, got {values['rank_rtol']}.")
    if "momentum" in values:
        values["momentum"] = checks.finite("momentum", values["momentum"])
        if not 0 <= values["momentum"] <= 1:
            raise ValueError(f"momentum must be between 0 and 1, got {values['momentum']}.")
    if values["clip_scale"] not in ("std", "mad"):
        raise ValueError(f"clip_scale must be 'std' or 'mad', got {values['clip_scale']!r}.")
    if values["solve_dtype"] is not None:
        values["solve_dtype"] = str(values["solve_dtype"]).removeprefix("torch.")
        if values["solve_dtype"] not in ("float32", "float64"):
            raise ValueError(f"solve_dtype must be torch.float32, torch.float64 or None, got {group['solve_dtype']!r}.")
    return values
