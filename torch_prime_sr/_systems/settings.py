"""The typed settings that every run has. Both the flags and the YAML keys are derived from them."""

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import (
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    ValidationError,
    field_validator,
    model_validator,
)
from pydantic_settings import BaseSettings, SettingsConfigDict

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_MOMENTUM, PAPER_NORM_CONSTRAINT
from torch_prime_sr._systems.defaults import DEFAULT_LR_DECAY

# The settings that leave the course of a run as it is.
LOGISTICS = {
    *("steps", "minutes", "eval_batches", "checkpoint_every", "max_recoveries"),
    *("out", "accelerator", "devices", "threads", "memory_gb", "observe"),
}


Power = Annotated[float, Field(gt=0, le=2)] | Literal["auto"]


def words_of(given: object) -> list[str]:
    """Return the values of a setting that holds several, whether they came as a list or as one text."""
    # The flag's null arrives as a list of None.
    values = given if isinstance(given, list | tuple) else [given]
    text = " ".join(str(each) for each in values if each is not None)
    return text.strip("() ").replace(",", " ").split()


def fractions_of(given: object, example: str) -> list[float] | None:
    try:
        return [float(Fraction(each)) for each in words_of(given)] or None
    except (ValueError, ArithmeticError):
        raise ValueError(f"expected a number or a fraction for each axis, {example}") from None


class RunSettings(BaseSettings):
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
    """Optimizer steps. A projected model that the run chooses for a small lattice gets fewer."""
    minutes: PositiveFloat | None = None
    """Fit the whole run into this time, evaluation included. It sets the steps, and any eval_batches not given."""
    walkers: Annotated[int, Field(ge=2)] = 1000
    """Samples in each step."""
    proposals: PositiveInt | None = None
    """Proposals for each walker between steps. By default one sweep of a lattice, and 10 for a molecule."""
    burn_in: NonNegativeInt | None = None
    """Proposals for each walker before the first step."""
    power: Power | None = None
    """Sample |psi| to this power, and reweight: auto, or a number up to 2. By default 2, or as your sampler has it."""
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
    solve_dtype: Literal["float32", "float64"] | None = None
    """The precision of the optimizer's solve. By default float64, where the device has it."""
    start_from: str | None = None
    """Another run's folder, whose trained parameters, and walkers if they fit, this run starts from."""
    orthogonal_to: list[str] = Field(default_factory=list)
    """The folders of runs for all lower states. This run then seeks the next level, and reports the gap."""
    penalty: PositiveFloat | None = None
    """The weight of the overlap with those states, which must exceed the gap. By default it sets itself."""
    observe: list[str] = Field(default_factory=list)
    """What to measure beside the energy. For spins: magnetization-x, -y, -z, correlations, structure-factor and
    v-score. For particles: density, correlations, structure-factor, double-occupancy and momenta. For any lattice:
    renyi2, of half of it. For a molecule: dipole, forces, spin and density."""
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
    threads: PositiveInt | None = None
    """Threads of each process. By default torch's number, shared between the processes."""
    memory_gb: PositiveFloat | None = None
    """The memory budget of each process. By default 1 on the CPU, and a quarter of a GPU."""
    max_recoveries: NonNegativeInt = 3
    """How often training may go back to its last good state after a blow-up."""

    @classmethod
    def settings_customise_sources(cls, settings_cls: Any, init_settings: Any, *_: Any, **__: Any) -> Any:
        # Environment variables must not change a run.
        return (init_settings,)

    @field_validator("observe", mode="before")
    @classmethod
    def _split_names(cls, names: object) -> object:
        return list(dict.fromkeys(words_of(names)))

    @field_validator("orthogonal_to", mode="before")
    @classmethod
    def _list_folders(cls, folders: object) -> object:
        return [str(each) for each in (folders if isinstance(folders, list) else [folders]) if each is not None]

    @model_validator(mode="after")
    def _settings_go_together(self) -> Self:
        if self.momentum is not None and self.optimizer != "spring":
            raise ValueError(f"momentum is for optimizer 'spring', and {self.optimizer!r} would ignore it")
        if self.lr == "auto" and self.optimizer != "prime-sr":
            raise ValueError(f"lr auto is for optimizer 'prime-sr'. Give {self.optimizer!r} a number")
        if self.schedule == "cooldown" and self.lr_decay != DEFAULT_LR_DECAY:
            raise ValueError("lr_decay is for schedule 'inverse-time', and 'cooldown' would ignore it")
        solve = self.damping, self.norm_constraint or PAPER_NORM_CONSTRAINT
        if self.optimizer == "adam" and solve != (RunSettings.model_fields["damping"].default, PAPER_NORM_CONSTRAINT):
            raise ValueError("damping and norm_constraint are for the other optimizers, and 'adam' would ignore them")
        if self.optimizer == "adam" and self.solve_dtype:
            raise ValueError("solve_dtype is for the other optimizers, and 'adam' would ignore it")
        if self.penalty and not self.orthogonal_to:
            raise ValueError("penalty is for an excited state. Give the lower states too, with --orthogonal-to")
        if self.devices > self.walkers:
            raise ValueError(f"{self.walkers} walkers cannot be split over {self.devices} devices")
        return self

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

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return the config with other values, which are converted and checked."""
        try:
            return type(self)(**self.model_dump() | dict(changes))
        except ValidationError as error:
            fault = error.errors()[0]
            raise ValueError(f"Invalid {fault['loc'][0] if fault['loc'] else 'settings'}: {fault['msg']}.") from None

    def with_defaults(self, **defaults: object) -> Self:
        """Fill in those of `defaults` that were not given, or were given as null."""
        given = {name for name in self.model_fields_set if getattr(self, name) is not None}
        return self.model_copy(update={name: value for name, value in defaults.items() if name not in given})
