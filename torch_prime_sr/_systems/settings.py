"""The parts of a run's settings that systems share. Each field is a flag and a YAML key, and its docstring the help."""

import math
from fractions import Fraction
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from torch_prime_sr._optim.settings import AUTO_NORM_CONSTRAINT, DEFAULT_MOMENTUM, PAPER_NORM_CONSTRAINT

PART = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=())
DEFAULT_LR_DECAY = 1e-4
# The settings that leave the course of a run as it is.
LOGISTICS = {
    *("steps", "minutes", "eval_batches", "checkpoint_every", "max_recoveries"),
    *("out", "accelerator", "devices", "threads", "memory_gb", "observe"),
}
Power = Annotated[float, Field(gt=0, le=2)] | Literal["auto"]


def words_of(given: object) -> list[str]:
    """Return the values of a setting that holds several, whether they came as a list or as one text."""
    values = given if isinstance(given, list | tuple) else [given]
    text = " ".join(str(value) for value in values if value is not None)
    return text.strip("() ").replace(",", " ").split()


def fractions_of(given: object, example: str) -> list[float] | None:
    try:
        return [float(Fraction(word)) for word in words_of(given)] or None
    except (ValueError, ArithmeticError):
        raise ValueError(f"expected a number or a fraction for each axis, {example}") from None


class RunSettings(BaseModel):
    """How long a run is, what it starts from and measures, and where it runs."""

    model_config = PART

    steps: PositiveInt = 1000
    """The number of optimizer steps. Some models have a default of their own, which the run then prints."""
    minutes: PositiveFloat | None = None
    """Fit the whole run into this many minutes, evaluation included. The run then chooses its steps, and also its
    eval-batches unless you give them."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """The seed of the first parameters and of the walkers."""
    start_from: str | None = None
    """The folder of another run. This run starts from its trained parameters, and from its walkers if they fit."""
    orthogonal_to: list[str] = Field(default_factory=list)
    """The folders of the runs of all lower states. This run then seeks the next level, and reports the gap."""
    penalty: PositiveFloat | None = None
    """The energy that an overlap with those lower states costs. It must exceed the gap, and by default sets itself."""
    observe: list[str] = Field(default_factory=list)
    """What to measure beside the energy. Spins offer magnetization-x, -y and -z. Particles offer density, momenta,
    double-occupancy and charge-structure-factor. Spins and fermions offer spin, which is the total spin squared, and
    dimer-correlations. Every lattice offers correlations, structure-factor, v-score and renyi2, the entropy of half of
    its sites. A molecule offers dipole, forces, spin and density."""
    eval_batches: PositiveInt = 200
    """The number of batches that the final evaluation averages. Each has one sample from every walker."""
    checkpoint_every: PositiveInt = 200
    """The number of steps between two checkpoints."""
    max_recoveries: NonNegativeInt = 3
    """How often training may go back to its last good state after the energy has blown up."""
    out: str | None = None
    """The run's folder, which must be new or empty. By default it is a new folder under runs/."""
    accelerator: Literal["auto", "cpu", "cuda"] = "auto"
    """Where to compute. auto takes a CUDA GPU if there is one."""
    devices: PositiveInt = 1
    """The number of processes on this machine that share the walkers. Each gets one GPU, or a share of the cores."""
    threads: PositiveInt | None = None
    """The number of threads in each process. By default the processes share torch's usual number."""
    memory_gb: PositiveFloat | None = None
    """The working memory of each process, in GB. By default it is 1 on the CPU, and a quarter of a GPU's memory."""

    @field_validator("observe", mode="before")
    @classmethod
    def _split_names(cls, names: object) -> object:
        return list(dict.fromkeys(words_of(names)))

    @field_validator("orthogonal_to", mode="before")
    @classmethod
    def _list_folders(cls, folders: object) -> object:
        return [str(folder) for folder in (folders if isinstance(folders, list) else [folders]) if folder is not None]

    @model_validator(mode="after")
    def _penalty_is_used(self) -> Self:
        if self.penalty and not self.orthogonal_to:
            raise ValueError("penalty is for an excited state. Give the lower states too, with --orthogonal-to")
        return self

    @property
    def n_below(self) -> int:
        """The number of states that the run keeps orthogonal to."""
        return len(self.orthogonal_to)


class Sampling(BaseModel):
    """How the samples are drawn."""

    model_config = PART

    walkers: Annotated[int, Field(ge=2)] = 1000
    """The number of Markov chains, and so of samples in each step. Some models have a default of their own."""
    proposals: PositiveInt | None = None
    """The moves that each walker tries between two steps. By default one sweep of a lattice, and 10 for a molecule."""
    burn_in: NonNegativeInt | None = None
    """The moves that each walker tries before the first step."""
    power: Power | None = None
    """Draw samples from |psi| to this power, and reweight them. Give auto, or a number up to 2. By default it is 2, or
    what your own sampler has."""


class LatticeSampling(Sampling):
    power: Power = "auto"
    """Draw samples from |psi| to this power, and reweight them. Give auto, or a number up to 2. If lr is a number, the
    default is 2."""
    moves: Literal["hamiltonian", "simple"] = "hamiltonian"
    """hamiltonian mixes the Hamiltonian's own terms with other moves. simple takes only single flips, exchanges or
    hops, and is the default if lr is a number."""


class Method(BaseModel):
    """The optimizer and its schedule."""

    model_config = PART

    optimizer: Literal["prime-sr", "spring", "minsr", "adam"] = "prime-sr"
    """The rule that updates the parameters."""
    momentum: Annotated[float, Field(ge=0, le=1)] | None = None
    """The fixed momentum of the optimizer spring. By default it is 0.9."""
    lr: PositiveFloat | Literal["auto"] = "auto"
    """The learning rate. With auto, prime-sr sets its own rate and damping. A number is the rate of the first step, and
    gives the paper's algorithm. The default is 0.02 for spring and minsr and in a sweep, and 0.003 for adam."""
    schedule: Literal["cooldown", "inverse-time"] = "cooldown"
    """How the steps shrink. cooldown lowers them linearly to zero over the last 70 percent of the run. If lr is a
    number, the default is inverse-time."""
    lr_decay: Annotated[float, Field(ge=0)] = DEFAULT_LR_DECAY
    """Under the schedule inverse-time, step k has the learning rate lr / (1 + lr_decay * k)."""
    damping: PositiveFloat = 1e-3
    """The number that is added to the diagonal of the Gram matrix. With lr auto, this is only its first value."""
    norm_constraint: PositiveFloat | None = AUTO_NORM_CONSTRAINT
    """The largest squared length of a step, or null for no limit. If lr is a number, the default is 0.001."""
    energy_clip: PositiveFloat | None = 5.0
    """Training clips the local energies at this many deviations from their mean. Give null for no clipping."""
    clip_scale: Literal["std", "mad"] = "std"
    """The deviation that clipping uses: the standard deviation, or the mean absolute deviation."""
    solve_dtype: Literal["float32", "float64"] | None = None
    """The precision of the optimizer's linear solve. By default it is float64, if the device has that."""

    @model_validator(mode="after")
    def _settings_go_together(self) -> Self:
        if self.momentum is not None and self.optimizer != "spring":
            raise ValueError(f"momentum is for optimizer 'spring', and {self.optimizer!r} would ignore it")
        if self.lr == "auto" and self.optimizer != "prime-sr":
            raise ValueError(f"lr auto is for optimizer 'prime-sr'. Give {self.optimizer!r} a number")
        if self.schedule == "cooldown" and self.lr_decay != DEFAULT_LR_DECAY:
            raise ValueError("lr_decay is for schedule 'inverse-time', and 'cooldown' would ignore it")
        solve = self.damping, self.norm_constraint or PAPER_NORM_CONSTRAINT
        if self.optimizer == "adam" and solve != (Method.model_fields["damping"].default, PAPER_NORM_CONSTRAINT):
            raise ValueError("damping and norm_constraint are for the other optimizers, and 'adam' would ignore them")
        if self.optimizer == "adam" and self.solve_dtype:
            raise ValueError("solve_dtype is for the other optimizers, and 'adam' would ignore it")
        return self

    @property
    def fixed_momentum(self) -> float | None:
        """The momentum of spring, with its default filled in. The other optimizers have None."""
        return DEFAULT_MOMENTUM if self.optimizer == "spring" and self.momentum is None else self.momentum

    @property
    def label(self) -> str:
        """The optimizer, with its momentum if that is a setting, and its schedule if that is not the usual one."""
        name = f"spring {self.fixed_momentum!r}".removesuffix(".0") if self.optimizer == "spring" else self.optimizer
        return name if (self.schedule == "cooldown") == (self.lr == "auto") else f"{name} {self.schedule}"

    @property
    def rate_order(self) -> float:
        """A key that sorts runs by their learning rate, with auto last."""
        return math.inf if self.lr == "auto" else self.lr


class ModelSettings(BaseModel):
    """Which wavefunction is trained. The fields of all recipes that serve the system come beside these."""

    model_config = PART

    model: str = "auto"
    """With auto, the run chooses the model that suits the problem, and says why."""
    model_args: dict[str, Any] = Field(default_factory=dict)
    """The keywords of your own model class, as key=value or as JSON."""
    dtype: Literal["float32", "float64"] = "float64"
    """The precision of the model."""


class SectorSettings(BaseModel):
    """The symmetry sector that a lattice model is projected on."""

    model_config = PART

    wavevector: list[float] | None = None
    """Seek the lowest level at this wavevector. It is Cartesian and in units of pi, as in 1 1 or 2/3. It needs a
    projected model, or your own."""
    representation: NonNegativeInt | None = None
    """Seek the lowest level with this representation of the rotations and reflections that keep the wavevector. Number
    0 is even under all of them."""
    spin_parity: Literal[1, -1] | None = None
    """Seek the lowest level with this sign under turning all spins over. The run chooses whichever of wavevector,
    representation and spin-parity you leave out."""

    @field_validator("wavevector", mode="before")
    @classmethod
    def _read_components(cls, given: object) -> object:
        return fractions_of(given, "in units of pi, such as 1 1/2")

    @field_validator("spin_parity", mode="before")
    @classmethod
    def _read_parity(cls, given: object) -> object:
        return {"1": 1, "+1": 1, "-1": -1}.get(str(given), given)

    @property
    def is_named(self) -> bool:
        return any(value is not None for _, value in self)
