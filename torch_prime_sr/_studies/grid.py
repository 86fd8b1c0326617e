"""The runs that make up a sweep."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, PAPER_NORM_CONSTRAINT
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.defaults import overridden
from torch_prime_sr._systems.settings import LOGISTICS
from torch_prime_sr._systems.table import validate

_SWEPT = {"optimizer", "momentum", "lr", "schedule", "seed"}


@dataclass(frozen=True)
class Grid:
    """The values to run over. An empty axis keeps the config's own value, and `momenta` apply to spring alone."""

    optimizers: Sequence[str] = ()
    momenta: Sequence[Any] = ()
    lrs: Sequence[Any] = ()
    seeds: Sequence[Any] = ()

    def runs(self, base: Config) -> dict[str, Config]:
        """Return each run's config by the name of its folder. One seed is complete before the next begins."""
        optimizers = self.optimizers or (("prime-sr", "spring") if self.momenta else (base.method.optimizer,))
        methods = [
            {"optimizer": optimizer, "momentum": momentum}
            for optimizer in optimizers
            for momentum in ((self.momenta or [base.method.fixed_momentum]) if optimizer == "spring" else [None])
        ]
        shared = {"system": base.system.name, **base.flat()}
        # Where prime-sr sets its own rate, the others take the first number that is given, or their default.
        fixed = next(({"lr": lr} for lr in self.lrs if lr != "auto"), {})
        configs = [
            validate(overridden(shared, method | (rate if _takes(method, rate) else fixed) | {"seed": seed}))
            for seed in self.seeds or [base.run.seed]
            for rate in [{"lr": lr} for lr in self.lrs] or [{}]
            for method in methods
        ]
        return {
            f"{config.method.label.replace(' ', '-')}_lr-{config.lr}_seed-{config.seed}": config for config in configs
        }


def _takes(method: dict[str, Any], rate: dict[str, Any]) -> bool:
    return rate.get("lr") != "auto" or method["optimizer"] == "prime-sr"


def shaping_settings(config: Config) -> dict[str, Any]:
    """Return all that shapes a run. Files stand by their contents, since each run has its own copy."""
    # Imported late, since it loads Lightning, which `--help` should not wait for.
    from torch_prime_sr._runs.folder import lower_runs
    from torch_prime_sr._runs.start import start_digest

    settings = {"system": config.system.name, **config.flat(config.flat().keys() - LOGISTICS, "json")}
    settings |= config.with_files_as(
        lambda file, _: f"{file.stem} ({hashlib.sha256(file.read_bytes()).hexdigest()[:8]})"
    )
    settings["orthogonal_to"] = [start_digest(str(each.path)) for each in lower_runs(config)]
    return settings | {"start_from": config.run.start_from and start_digest(config.run.start_from)}


def shared_settings(config: Config) -> dict[str, Any]:
    """Return what runs must have in common to be compared: all that shapes them, but for a sweep's axes."""
    settings = {name: value for name, value in shaping_settings(config).items() if name not in _SWEPT}
    if config.method.lr == "auto" and config.method.norm_constraint == AUTO_NORM_CONSTRAINT:
        settings["norm_constraint"] = PAPER_NORM_CONSTRAINT  # Each kind of rate has its own default.
    return settings
