"""Sampling |ψ|ᵖ in place of |ψ|², and the rule by which `p` sets itself. The rule is this library's own."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_prime_sr._devices.ranks import Ranks

Setting = float | Literal["auto"]

# "auto" takes the lowest p at which the effective sample size is still exp(−price · (2 − p)) of the walkers. Beyond a
# few dozen modes no affordable power reaches new states, so the price falls steeply, which keeps p near 2.
_PRICE, _LOWEST, _FEW_MODES = 1.5, 0.5, 32
_FIRST = 1.0
# The fraction of the way to its goal that the power moves after a batch. The walkers must be able to follow.
_RATE, _BURN_IN_RATE = 0.1, 0.7


@dataclass
class Power:
    """The user's `power` setting, and the `p` in use. An automatic `p` stays on the device, so no step waits for it."""

    setting: Setting = 2.0
    value: float | Tensor = 2.0
    anchor: Tensor | None = None
    """The log|ψ| whose weight is 1. All batches of an estimate share it."""
    effective_size: Tensor | None = None

    @classmethod
    def checked(cls, setting: object) -> "Power":
        if isinstance(setting, str) and setting == "auto":
            return cls("auto", _FIRST)
        if isinstance(setting, str | bool) or not 0 < (value := _as_number(setting)) <= 2:
            raise ValueError(
                f'power must be above 0 and at most 2, or "auto", got {setting!r}. 2 samples |ψ|², and less is flatter.'
            )
        return cls(value, value)

    @property
    def is_flat(self) -> bool:
        return self.setting != 2

    def on(self, device: torch.device) -> float | Tensor:
        return self.value.to(device) if isinstance(self.value, Tensor) else self.value

    def weights(self, logs: Tensor, n_modes: int, ranks: Ranks, is_frozen: bool, is_burn_in: bool = False) -> Tensor:
        """Return `|ψ|² / |ψ|ᵖ` for this rank's log|ψ|, and then, unless `is_frozen`, move `p` towards its goal."""
        whole, lack = ranks.gather(logs), 2 - self.on(logs.device)
        anchor = whole.max().nan_to_num(0, 0, 0) if self.anchor is None else self.anchor
        self.anchor = anchor if is_frozen else None
        weights = (lack * (whole - anchor)).exp().nan_to_num(0)
        self.effective_size = weights.sum().square() / weights.square().sum()
        if self.setting == "auto" and not is_frozen:
            # If log|ψ| is Gaussian, the logarithm of the share goes as the square of 2 − p.
            price = _PRICE * min(_FEW_MODES / n_modes, 1) ** 3
            excess = ((len(whole) / self.effective_size).log() / (price * lack)).nan_to_num(1).clamp(0.5, 2)
            factor = excess ** -(_BURN_IN_RATE if is_burn_in else _RATE)
            self.value = 2 - (lack * factor).clamp(1e-3, 2 - _LOWEST)
        return weights if ranks.size == 1 else (lack * (logs - anchor)).exp().nan_to_num(0)


def _as_number(value: object) -> float:
    try:
        return float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan
