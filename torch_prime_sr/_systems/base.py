"""Typed settings of a run, from which both the flags and the YAML keys are derived."""

import difflib
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, cast

from pydantic import Field, NonNegativeInt, PositiveFloat, PositiveInt, ValidationError, field_validator
from pydantic import model_validator as validator
from pydantic_settings import BaseSettings, SettingsConfigDict

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_MOMENTUM, PAPER_NORM_CONSTRAINT
from torch_prime_sr._systems.defaults import DEFAULT_LR_DECAY, first_defaults, method_defaults

CONFIG_VERSION = 2
# The settings that leave the course of a run as it is.
LOGISTICS = {
    *("steps", "eval_batches", "checkpoint_every", "max_recoveries"),
    *("out", "accelerator", "devices", "memory_gb"),
}
_LATTICE_SIDES = {"chain": (1,), "cubic": (1, 3)} | dict.fromkeys(
    ("square", "triangular", "honeycomb", "kagome"), (1, 2)
)


class RunConfig(BaseSettings):
    """What every run has."""

    model_config = SettingsConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        case_sensitive=True,
        protected_namespaces=(),
    )

    steps: PositiveInt = 1000
    """Optimizer steps."""
    walkers: Annotated[int, Field(ge=2)] = 1000
    """Samples in each step."""
    proposals: PositiveInt | None = None
    """Proposals for each walker between steps. By default one sweep of a lattice, and 10 for a molecule."""
    burn_in: NonNegativeInt | None = None
    """Proposals for each walker before the first step."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Seeds the parameters and the walkers."""
    optimizer: Literal["prime-sr", "spring", "minsr", "adam"] = "prime-sr"
    """The update rule."""
    momentum: Annotated[float, Field(ge=0, le=1)] | None = None
    """The fixed momentum of spring, by default 0.9."""
    lr: PositiveFloat | Literal["auto"] = "auto"
    """auto lets prime-sr set its rate and damping. A number is the first step's rate, and gives the paper's algorithm.
    The default is 0.02 for spring and minsr and in a sweep, and 0.003 for adam."""
    schedule: Literal["cooldown", "inverse-time"] = "cooldown"
    """cooldown lowers the step linearly to zero over the last 70 percent of the run. The default is inverse-time if lr
    is a number."""
    lr_decay: Annotated[float, Field(ge=0)] = DEFAULT_LR_DECAY
    """Under inverse-time, step k has the learning rate lr / (1 + lr_decay * k)."""
    damping: PositiveFloat = 1e-3
    """Added to the Gram matrix's diagonal. With lr auto, its first value."""
    norm_constraint: PositiveFloat | None = AUTO_NORM_CONSTRAINT
    """The largest squared length of a step; null for no limit. The default is 0.001 if lr is a number."""
    energy_clip: PositiveFloat | None = 5.0
    """Clip local energies at this many deviations; null for no clipping."""
    clip_scale: Literal["std", "mad"] = "std"
    """The deviation: standard, or mean absolute."""
    eval_batches: PositiveInt = 200
    """Batches in the final evaluation."""
    checkpoint_every: PositiveInt = 200
    """Steps between checkpoints."""
    out: str | None = None
    """The run's folder, which must be new or empty. By default a new one under runs/."""
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    """auto takes CUDA where there is one."""
    devices: PositiveInt = 1
    """Processes on this machine that share the walkers: one for each GPU, or for a share of the cores."""
    memory_gb: PositiveFloat | None = None
    """The memory budget of each process. By default 1 on the CPU, and a quarter of a GPU."""
    max_recoveries: NonNegativeInt = 3
    """How often training may go back to its last good state after a blow-up."""
    dtype: Literal["float32", "float64"] = "float64"
    """The model's precision."""
    model: str
    """The wavefunction."""
    model_args: dict[str, Any] = Field(default_factory=dict)
    """Keywords for your own model class, as key=value or JSON."""

    # The names of the built-in models, and the settings that only they read.
    built_in_models: ClassVar[tuple[str, ...]] = ()
    built_in_settings: ClassVar[tuple[str, ...]] = ()
    # The settings that the ground-state energy depends on.
    hamiltonian_settings: ClassVar[tuple[str, ...]] = ()

    @classmethod
    def settings_customise_sources(cls, settings_cls: Any, init_settings: Any, *_: Any, **__: Any) -> Any:
        # Environment variables must not change a run.
        return (init_settings,)

    @validator(mode="after")
    def _settings_go_together(self) -> Self:
        if self.momentum is not None and self.optimizer != "spring":
            raise ValueError(f"momentum is for optimizer 'spring', and {self.optimizer!r} would ignore it")
        if self.lr == "auto" and self.optimizer != "prime-sr":
            raise ValueError(f"lr auto is for optimizer 'prime-sr'. Give {self.optimizer!r} a number")
        if self.schedule == "cooldown" and self.lr_decay != DEFAULT_LR_DECAY:
            raise ValueError("lr_decay is for schedule 'inverse-time', and 'cooldown' would ignore it")
        solve = self.damping, self.norm_constraint or PAPER_NORM_CONSTRAINT
        if self.optimizer == "adam" and solve != (RunConfig.model_fields["damping"].default, PAPER_NORM_CONSTRAINT):
            raise ValueError("damping and norm_constraint are for the other optimizers, and 'adam' would ignore them")
        if ":" in self.model:
            for name in self.built_in_settings:
                if getattr(self, name) != type(self).model_fields[name].default:
                    raise ValueError(f"{name} is for the built-in models. Pass settings to your own in model_args")
        elif self.model not in self.built_in_models:
            raise ValueError(f"model must be {', '.join(self.built_in_models)} or file.py:Class, got {self.model!r}")
        elif self.model_args:
            raise ValueError(f"model_args is for your own model class, and {self.model!r} would ignore it")
        if self.devices > self.walkers:
            raise ValueError(f"{self.walkers} walkers cannot be split over {self.devices} devices")
        return self

    @property
    def system(self) -> str:
        """The name that selects this class."""
        return next(name for name, cls in SYSTEMS.items() if cls is type(self))

    @property
    def label(self) -> str:
        """A short description, fit for a folder's name."""
        return self.system

    @property
    def fixed_momentum(self) -> float | None:
        """The momentum of spring, with its default filled in. The other optimizers have None."""
        return DEFAULT_MOMENTUM if self.optimizer == "spring" and self.momentum is None else self.momentum

    @property
    def method(self) -> str:
        """The optimizer, with its momentum if that is a setting, and its schedule if that is not the usual one."""
        name = f"spring {self.fixed_momentum!r}".removesuffix(".0") if self.optimizer == "spring" else self.optimizer
        return name if (self.schedule == "cooldown") == (self.lr == "auto") else f"{name} {self.schedule}"

    @property
    def rate_order(self) -> float:
        """Sorts runs by their learning rate, with auto last."""
        return math.inf if self.lr == "auto" else self.lr

    def with_first_defaults(self) -> Self:
        """Return this config as version 1 would have completed the settings that were given."""
        former = first_defaults(self.optimizer, self.model, getattr(self, "complex", False))
        given = self.model_dump(include=self.model_fields_set)
        return cast(Self, validate({"system": self.system} | former | given))


class LatticeConfig(RunConfig):
    """What runs on spins have."""

    lattice: str
    """chain:N; square, triangular, honeycomb or kagome with :L or :LXxLY; cubic:L or cubic:LXxLYxLZ."""
    open: bool = False
    """Open boundaries in place of periodic ones."""
    coupling: float = 1.0
    """The coupling J."""
    model: str = "rbm"
    """rbm, symmetric-rbm, or your own class as file.py:Class or module:Class."""
    complex: bool = False
    """Give the RBM complex parameters, which a ground state with signs needs."""
    alpha: PositiveFloat = 5.0
    """Hidden units for each site. For symmetric-rbm the default is 256 / sites, kept between 8 and 16."""

    built_in_models = ("rbm", "symmetric-rbm")
    built_in_settings = ("alpha", "complex")

    @field_validator("lattice")
    @classmethod
    def _normalise_lattice(cls, text: str) -> str:
        text = re.sub(r"\s", "", text.lower()).replace("×", "x")
        found = re.fullmatch(r"([a-z]+):([1-9][0-9]*(?:x[1-9][0-9]*)*)", text)
        if not found or len(found[2].split("x")) not in _LATTICE_SIDES.get(found[1], ()):
            raise ValueError(f"expected {str(cls.model_fields['lattice'].description).rstrip('.')}")
        return text

    @property
    def shape(self) -> tuple[str, list[int]]:
        """The kind of lattice and its sides."""
        kind, sides = self.lattice.split(":")
        return kind, [int(side) for side in sides.split("x")]

    @property
    def label(self) -> str:
        return f"{self.system}-{self.lattice.replace(':', '-')}"


class IsingConfig(LatticeConfig):
    """The transverse-field Ising model, H = -J sum ZZ - h sum X, in Pauli matrices."""

    field: float = 1.0
    """The transverse field h."""

    hamiltonian_settings = ("lattice", "open", "coupling", "field")


class HeisenbergConfig(LatticeConfig):
    """The Heisenberg model, H = J sum (XX + YY + ZZ), in Pauli matrices."""

    j2: float = 0.0
    """The coupling between next-nearest neighbours."""
    magnetization: int | Literal["auto"] | None = "auto"
    """The sector, as the sum of all spins; null for all sectors, sampled by single flips."""

    hamiltonian_settings = ("lattice", "open", "coupling", "j2", "magnetization")


class MoleculeConfig(RunConfig):
    """An atom or molecule with FermiNet, in Hartree. The paper's network is --width 256 --pair-width 16 --layers 4
    --determinants 16 --no-cusp."""

    molecule: str
    """A name such as LiH, or an XYZ file. It may follow the word molecule directly."""
    charge: int | None = None
    """The total charge. By default what the XYZ file states, or else 0."""
    multiplicity: PositiveInt | None = None
    """Unpaired electrons plus one. By default as the XYZ file states, or else an atom's ground state or the lowest."""
    frame: int | None = None
    """Which frame of an XYZ file to read: 0 is the first, and -1 the last."""
    unit: Literal["angstrom", "bohr"] = "angstrom"
    """The unit of an XYZ file."""
    model: str = "ferminet"
    """ferminet, or your own class as file.py:Class or module:Class."""
    width: PositiveInt | None = None
    """Features of each electron. By default sized for the molecule, as the next three are."""
    pair_width: PositiveInt | None = None
    """Features of each pair of electrons."""
    layers: PositiveInt | None = None
    """Residual layers."""
    determinants: PositiveInt | None = None
    """Determinants in the sum."""
    cusp: bool = True
    """Multiply by a factor with the exact electron-electron cusp."""
    pretrain_steps: NonNegativeInt = 1000
    """Steps of fitting to Hartree-Fock orbitals, which needs PySCF; 0 for none."""
    steps: PositiveInt = 1500
    """Optimizer steps. The default is 600 for one or two electrons, and 1100 for four."""
    walkers: Annotated[int, Field(ge=2)] = 500
    """Samples in each step."""
    eval_batches: PositiveInt = 800
    """Batches in the final evaluation."""
    clip_scale: Literal["std", "mad"] = "mad"
    """The deviation: standard, or mean absolute."""
    dtype: Literal["float32", "float64"] = "float32"
    """The model's precision."""

    built_in_models = ("ferminet",)
    built_in_settings = ("width", "pair_width", "layers", "determinants", "cusp", "pretrain_steps")
    hamiltonian_settings = ("molecule", "charge", "multiplicity", "frame", "unit")

    @property
    def file(self) -> Path | None:
        """The XYZ file, unless the molecule is given by name."""
        return Path(self.molecule).expanduser() if re.search(r"[./\\]", self.molecule) else None

    @property
    def label(self) -> str:
        return Path(self.molecule).stem


SYSTEMS: dict[str, type[RunConfig]] = {"tfi": IsingConfig, "heisenberg": HeisenbergConfig, "molecule": MoleculeConfig}


def config_class(system: object) -> type[RunConfig]:
    """Return the class for a system's name."""
    if system not in SYSTEMS:
        problem = "No system is named" if system is None else f"Unknown system {system!r}"
        raise ValueError(f"{problem}. Give one of {', '.join(SYSTEMS)}, or 'system:' in a config, or a --preset.")
    return SYSTEMS[str(system)]


def validate(values: Mapping[str, Any]) -> RunConfig:
    """Return the config for settings that include `system`, or raise an error that lists what is wrong."""
    settings = dict(values)
    cls = config_class(settings.pop("system", None))
    version = str(settings.pop("version", CONFIG_VERSION))
    if version not in map(str, range(1, CONFIG_VERSION + 1)):
        raise ValueError(
            f"The config has version {version}, and this release reads up to {CONFIG_VERSION}. Upgrade it."
        )
    for key in settings:
        if key not in cls.model_fields:
            raise ValueError(f"Unknown setting {key!r} for {values['system']}. {suggestion(key, cls)}")
    try:
        config = cls(**method_defaults(settings) | settings)
    except ValidationError as error:
        problems = {str(problem["loc"][:1]): _describe(problem) for problem in reversed(error.errors())}
        raise ValueError(" ".join(reversed(problems.values()))) from None
    # Later defaults go by what was given.
    config.model_fields_set.intersection_update(settings)
    return config.with_first_defaults() if version == "1" else config


def suggestion(key: str, cls: type[RunConfig]) -> str:
    """Return a hint at the setting that a misspelt `key` stands for."""
    close = difflib.get_close_matches(key.lower(), [*cls.model_fields, "system"], n=1)
    return f"Did you mean {close[0]!r}?" if close else "List the settings with 'prime-sr run SYSTEM --help'."


def _describe(problem: Mapping[str, Any]) -> str:
    message = str(problem["msg"]).removeprefix("Value error, ")
    if not problem["loc"]:
        return f"Invalid settings: {message}."
    name = str(problem["loc"][0])
    if name == "lr":
        message = "Input should be auto or a positive number"
    if problem["type"] == "missing":
        return f"The setting {name!r} is required: pass --{name.replace('_', '-')}."
    return f"Invalid {name} {problem['input']!r}: {message[0].lower()}{message[1:]}."
