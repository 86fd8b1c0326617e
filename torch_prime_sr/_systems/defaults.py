"""The defaults that depend on other settings: on the optimizer, on the kind of rate, and on a config's version.

Settings come here as they were typed, before they are converted and checked.
"""

from collections.abc import Mapping
from typing import Any

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_LR, PAPER_NORM_CONSTRAINT, says_auto

DEFAULT_LR_DECAY = 1e-4
ADAM_LR = 3e-3
# What version 1 gave symmetric-rbm, by whether it is complex.
_FIRST_SYMMETRIC_RBM: dict[bool, dict[str, float]] = {
    False: {"alpha": 8.0, "norm_constraint": 3e-4},
    True: {"alpha": 16.0, "damping": 0.05, "steps": 1500},
}


def method_defaults(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the rate, the schedule and the norm constraint that go with `settings`."""
    rates: dict[str, Any] = {"prime-sr": "auto", "adam": ADAM_LR}
    lr = rates.get(settings.get("optimizer", "prime-sr"), DEFAULT_LR)
    auto = says_auto(settings.get("lr", lr))
    cools = auto and _equal(settings.get("lr_decay", DEFAULT_LR_DECAY), DEFAULT_LR_DECAY)
    return {
        "lr": lr,
        "schedule": "cooldown" if cools else "inverse-time",
        "norm_constraint": AUTO_NORM_CONSTRAINT if auto else PAPER_NORM_CONSTRAINT,
    }


def overridden(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `settings` with `changes`, and without what belonged only to the optimizer or the rate that they replace.

    Presets and stored configs spell their defaults out. So `--lr auto` on either must bring its own with it.
    """
    kept, before = dict(settings), method_defaults(settings)
    old = settings.get("optimizer", "prime-sr")
    new = changes.get("optimizer", old)
    if changes.get("optimizer", "spring") != "spring":
        kept.pop("momentum", None)
    if new != old and ("adam" in (old, new) or says_auto(settings.get("lr"))):
        kept.pop("lr", None)
    after = method_defaults(kept | dict(changes))
    for name in ("schedule", "norm_constraint"):
        if before[name] != after[name] and _equal(kept.get(name), before[name]):
            del kept[name]
    return kept | dict(changes)


def first_defaults(optimizer: str, model: str, is_complex: bool) -> dict[str, float]:
    """Return the defaults of config version 1 that have changed since."""
    rate = {} if optimizer == "adam" else {"lr": DEFAULT_LR}
    return rate | (_FIRST_SYMMETRIC_RBM[is_complex] if model == "symmetric-rbm" else {})


def _equal(typed: Any, value: Any) -> bool:
    try:
        return bool(type(value)(typed) == value)
    except (TypeError, ValueError):
        return False
