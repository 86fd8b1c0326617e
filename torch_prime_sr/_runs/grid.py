"""The runs that make up a sweep."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch_prime_sr._runs.config import LOGISTICS, MoleculeConfig, RunConfig, validate

_SWEPT = {"optimizer", "momentum", "lr", "seed"}


@dataclass(frozen=True)
class Grid:
    """The values to run over. An empty axis keeps the config's own value, and `momenta` apply to spring alone."""

    optimizers: Sequence[str] = ()
    momenta: Sequence[Any] = ()
    lrs: Sequence[Any] = ()
    seeds: Sequence[Any] = ()

    def runs(self, base: RunConfig) -> dict[str, RunConfig]:
        """Return each run's config by the name of its folder. One seed is complete before the next begins."""
        optimizers = self.optimizers or (("prime-sr", "spring") if self.momenta else (base.optimizer,))
        methods = [
            {"optimizer": optimizer, "momentum": momentum}
            for optimizer in optimizers
            for momentum in ((self.momenta or [base.fixed_momentum]) if optimizer == "spring" else [None])
        ]
        shared = {"system": base.system, **base.model_dump()}
        configs = [
            validate(shared | method | {"lr": lr, "seed": seed})
            for seed in self.seeds or [base.seed]
            for lr in self.lrs or [base.lr]
            for method in methods
        ]
        return {f"{each.method.replace(' ', '-')}_lr-{each.lr!r}_seed-{each.seed}": each for each in configs}


def shared_settings(config: RunConfig) -> dict[str, Any]:
    """Return what runs must have in common to be compared: all that shapes them, but for a sweep's axes."""
    settings = {"system": config.system, **config.model_dump(mode="json", exclude=LOGISTICS | _SWEPT)}
    if isinstance(config, MoleculeConfig) and config.file is not None:
        # Each run has its own copy of the file.
        settings["molecule"] = f"{config.label} ({hashlib.sha256(config.file.read_bytes()).hexdigest()[:8]})"
    return settings
