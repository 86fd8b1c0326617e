"""The experiments of Wang and Liu (arXiv:2604.18357), as settings for a run and grids for a sweep.

Every setting that shapes a run is spelt out, so that a change of the defaults cannot change a preset.
"""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Preset:
    """One experiment. A sweep also has a `grid`, with the keywords of `Grid`."""

    description: str
    settings: Mapping[str, Any]
    grid: Mapping[str, Any] = field(default_factory=dict)


_COMMON = {
    "walkers": 1000,
    "proposals": 10,
    "power": 2,
    "lr": 0.02,
    "schedule": "inverse-time",
    "lr_decay": 1e-4,
    "damping": 1e-3,
    "norm_constraint": 1e-3,
    "energy_clip": 5,
    # Going back after a blow-up would hide the divergences that the paper is about.
    "max_recoveries": 0,
}
_SPINS = _COMMON | {"steps": 10_000, "burn_in": 3000, "alpha": 5, "dtype": "float64", "clip_scale": "std"}
_SPINS |= {"model": "rbm", "complex": False, "open": False, "coupling": 1, "moves": "simple"}
_HEISENBERG = _SPINS | {"system": "heisenberg", "j2": 0, "delta": 1, "magnetization": None}
_ELECTRONS = _COMMON | {"system": "molecule", "steps": 100_000, "burn_in": 5000, "pretrain_steps": 0}
_ELECTRONS |= {"width": 256, "pair_width": 16, "layers": 4, "determinants": 16, "cusp": False}
_ELECTRONS |= {"model": "ferminet", "dtype": "float32", "clip_scale": "mad", "total_spin": "free"}

_LATTICES = {
    "heisenberg-100": Preset("Heisenberg ring of 100", _HEISENBERG | {"lattice": "chain:100"}),
    "heisenberg-10x10": Preset("10×10 Heisenberg model", _HEISENBERG | {"lattice": "square:10x10"}),
    **{
        f"tfi-10x10-h{field}": Preset(
            f"10×10 Ising model at h = {field}; its reference is this library's own",
            _SPINS | {"system": "tfi", "lattice": "square:10x10", "field": field},
        )
        for field in (2, 3, 4)
    },
}
_MOLECULES = {
    **{atom: Preset(f"The {atom} atom", _ELECTRONS | {"molecule": atom}) for atom in "CNO"},
    "LiH": Preset("LiH at 3.015 Bohr", _ELECTRONS | {"molecule": "LiH"}),
    "N2": Preset(
        "N2 at 2.016 Bohr; no reference, since the paper's belongs to 2.068 Bohr, about 2.7 mHa away",
        _ELECTRONS | {"molecule": str(Path(__file__).with_name("N2-paper.xyz")), "lr": 0.002},
    ),
    "CO": Preset("CO at 2.173 Bohr", _ELECTRONS | {"molecule": "CO", "lr": 0.002}),
}


def _sweep(name: str, momenta: tuple[float, ...], n_seeds: int) -> Preset:
    return Preset(
        f"PRIME-SR against SPRING at {', '.join(map(str, momenta))}; {n_seeds} seed{'s' * (n_seeds > 1)}",
        (_LATTICES | _MOLECULES)[name].settings,
        {"optimizers": ("prime-sr", "spring"), "momenta": momenta, "seeds": tuple(range(n_seeds))},
    )


PRESETS = {
    **_LATTICES,
    **_MOLECULES,
    **{f"{name}-momentum": _sweep(name, (0, 0.2, 0.4, 0.8, 0.9, 0.95, 0.995), 1) for name in _LATTICES},
    **{f"{name}-momentum": _sweep(name, (0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.95, 0.99), 5) for name in _MOLECULES},
    **{f"{name}-initialisation": _sweep(name, (0.9, 0.95), 5) for name in ("N2", "CO")},
}


def find_preset(name: str) -> Preset:
    """Return the preset of that name, in any case."""
    names = {known.lower(): known for known in PRESETS}
    if name.lower() in names:
        return PRESETS[names[name.lower()]]
    close = difflib.get_close_matches(name.lower(), names, n=1)
    hint = f"Did you mean {names[close[0]]!r}? " if close else ""
    raise ValueError(f"Unknown preset {name!r}. {hint}List them with 'prime-sr presets'.")
