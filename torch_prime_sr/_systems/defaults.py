"""Where every setting that the user has not typed gets its value.

`resolve` turns what was typed into a config. A setting takes the first of these that has a value for it:

1. what the user typed;
2. `_FORMER`, if the config is of an older version, and then `_PAPER`, if its learning rate is a number;
3. what suits the problem, which `resolve_model` asks of the recipes once the Hamiltonian is known;
4. `method_defaults`, the system's `defaults`, and last the default of the setting's field.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_LR, PAPER_NORM_CONSTRAINT, says_auto
from torch_prime_sr._systems.config import Config
from torch_prime_sr._systems.problem import Task
from torch_prime_sr._systems.recipes.base import recipes_for
from torch_prime_sr._systems.settings import DEFAULT_LR_DECAY
from torch_prime_sr._systems.system import System

CONFIG_VERSION = 4
ADAM_LR = 3e-3
_AS_IN_THE_PAPER = "a numeric lr asks for the paper's method"


class _Row(NamedTuple):
    """Defaults for the configs in which each setting of `when`, or the system's family, has one of some values."""

    when: Mapping[str, tuple[object, ...]]
    defaults: Mapping[str, Any]


_PAPER = (
    _Row({"family": ("spins", "bosons")}, {"model": "rbm"}),
    _Row({"family": ("fermions",)}, {"model": "backflow"}),
    _Row({"family": ("spins", "bosons", "fermions", "orbitals")}, {"power": 2, "moves": "simple"}),
)
# By the last config version that had them.
_FORMER = {
    1: (
        _Row({"optimizer": ("prime-sr", "spring", "minsr")}, {"lr": DEFAULT_LR}),
        _Row({"model": ("symmetric-rbm",), "complex": (False,)}, {"alpha": 8.0, "norm_constraint": 3e-4}),
        _Row({"model": ("symmetric-rbm",), "complex": (True,)}, {"alpha": 16.0, "damping": 0.05, "steps": 1500}),
    ),
    2: _PAPER,
    3: (
        _Row({"family": ("orbitals",)}, {"isym": 0}),
        _Row({"family": ("orbitals", "electrons")}, {"total_spin": "free"}),
        _Row({"model": ("orbital-net",)}, {"dense": False, "width": 32}),
    ),
}
# What a model filled in once it was chosen, up to version 3.
_FORMER_OF_MODELS = {"orbital-net": {"walkers": 1024, "proposals": 10}}


def resolve(system: type[System], typed: Mapping[str, Any], version: int = CONFIG_VERSION) -> Config:
    """Return the config for settings as the user typed them, with all defaults that need no Hamiltonian."""

    def made(settings: Mapping[str, Any]) -> Config:
        return Config.of(system, {**system.defaults, **method_defaults(settings), **settings})

    config = made(typed)
    chosen = {name: value for name, value in former_defaults(config, version).items() if name not in typed}
    reasons = dict.fromkeys(chosen, f"a config of version {version} had that default")
    if config.method.lr != "auto":
        paper = {name: value for name, value in _matching(_PAPER, config).items() if name not in {*typed, *chosen}}
        chosen, reasons = chosen | paper, reasons | dict.fromkeys(paper, _AS_IN_THE_PAPER)
    if "total_spin" in system.model_fields and (reason := _leaves_spin_free(config, {**typed, **chosen})):
        chosen, reasons = chosen | {"total_spin": "free"}, reasons | {"total_spin": reason}
    config = made({**typed, **chosen}) if chosen else config
    return replace(config, given=frozenset({*typed, *chosen}), reasons=reasons)


def _leaves_spin_free(config: Config, given: Mapping[str, Any]) -> str | None:
    """Return why a run that has not been given a spin is not held to its usual one, if it is not."""
    if "total_spin" in given or given.get("multiplicity"):
        return None
    if config.run.orthogonal_to:
        return "the next level may have another spin"
    return None if config.method.lr == "auto" else _AS_IN_THE_PAPER


def resolve_model(task: Task) -> None:
    """Give `model: auto` to the recipe with the strongest claim on the problem, and let that fill in its defaults."""
    if task.config.model == "auto":
        recipes = recipes_for(task.config.system.family).items()
        claims = {name: claim for name, recipe in recipes if (claim := recipe.claim(task))}
        claim = claims[name := max(claims, key=lambda name: claims[name].strength)]
        task.config = replace(task.config.updated(model=name), reasons={**task.config.reasons, "model": claim.reason})
        task.config.checked()
    if recipe := task.config.recipe:
        recipe.fill_defaults(task)


def with_choices_of(config: Config, earlier: Mapping[str, Any]) -> Config:
    """Return the config with its open choices made as in the settings of a run that it starts from or goes with."""
    reason = "the other run has that"
    config = config.with_defaults(
        reason, **{name: earlier[name] for name in config.system.inherited if name in earlier}
    )
    recipe = recipes_for(config.system.family).get(earlier.get("model", ""))
    if recipe is None:
        return config
    sizes = {name: earlier[name] for name in recipe.model_fields if name in earlier and recipe.passes_on_sizes}
    if recipe.is_searched and not config.names_sector:  # Its sizes suit its sector alone.
        sizes |= {name: earlier.get(name) for name in dict(config.sector or {})}
    if recipe.is_searched and config.model == recipe.name:
        return config.with_defaults(reason, **sizes)
    if (own := config.recipe) and own.unprojected == recipe.name:
        return config.with_defaults(reason, **{name: size for name, size in sizes.items() if name != "complex"})
    if config.model == "auto" and recipe.can_follow(config, sizes):
        config = config.updated(model=recipe.name).with_defaults(reason, **sizes)
    return config.with_defaults(reason, **recipe.inherited(earlier)) if config.model == recipe.name else config


def former_defaults(config: Config, version: int) -> dict[str, Any]:
    """Return the defaults that a config like this one had in an older version, and that have changed since."""
    return _matching([row for last, rows in _FORMER.items() if last >= version for row in rows], config)


def as_begun(config: Config, stored: Sequence[Mapping[str, Any]]) -> Config:
    """Return `config` with the defaults of an earlier version, if a study with `stored` settings began with those."""
    if not stored:
        return config
    for version in range(1, CONFIG_VERSION):
        former = resolve(type(config.system), config.flat(config.given), version)
        filled = former.flat(former.given - config.given)
        if all(settings.get(name, value) == value for settings in stored for name, value in filled.items()):
            return with_former_sampling(former, stored)
    return with_former_sampling(config, stored)


def with_former_sampling(config: Config, stored: Sequence[Mapping[str, Any]]) -> Config:
    """Return `config` with those earlier defaults of its model that all of a study's `stored` runs have."""
    earlier = _FORMER_OF_MODELS.get(stored[0].get("model", ""), {})
    kept = {name: value for name, value in earlier.items() if all(each.get(name) == value for each in stored)}
    return config.with_defaults("the first runs had that", **kept)


def _matching(rows: Sequence[_Row], config: Config) -> dict[str, Any]:
    values = config.flat() | {"family": config.system.family}
    found = (row for row in rows if all(values.get(name) in allowed for name, allowed in row.when.items()))
    return {name: value for row in found for name, value in row.defaults.items()}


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
    # A spin is given as a multiplicity or as a total.
    if "multiplicity" in changes:
        kept.pop("total_spin", None)
    elif str(changes.get("total_spin", "auto")).lower() not in ("auto", "free"):
        kept.pop("multiplicity", None)
    elif changes.get("orthogonal_to") and kept.get("total_spin") == "auto" and not kept.get("orthogonal_to"):
        kept["total_spin"] = "free"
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
