"""The defaults that depend on other settings: on the optimizer, and on the kind of rate.

Settings come here as they were typed, before they are converted and checked.
"""

from collections.abc import Mapping
from typing import Any

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_LR, PAPER_NORM_CONSTRAINT, says_auto

DEFAULT_LR_DECAY = 1e-4
ADAM_LR = 3e-3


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
    # A length is given in steps or in minutes.
    for name in ("steps", "eval_batches") if changes.get("minutes") else ("minutes",) if "steps" in changes else ():
        kept.pop(name, None)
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


def refuse_two_lengths(changes: Mapping[str, Any]) -> None:
    if changes.get("minutes") is not None and changes.get("steps") is not None:
        raise ValueError("--minutes sets the steps, so it cannot go with --steps. Give one of them.")


def _equal(typed: Any, value: Any) -> bool:
    try:
        return bool(type(value)(typed) == value)
    except (TypeError, ValueError):
        return False
