"""Variational Monte Carlo as the hooks of a LightningModule, for both of Lightning's packages."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_prime_sr._devices import memory
from torch_prime_sr._devices.precision import with_precision
from torch_prime_sr._devices.ranks import Ranks
from torch_prime_sr._estimates.binding import checked_observables, in_basis
from torch_prime_sr._estimates.loop import Energy, batch_mean, estimate_energy
from torch_prime_sr._estimates.statistics import moments
from torch_prime_sr._input import checks
from torch_prime_sr._input.errors import NonFiniteError
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._optim.base import Reconfiguration
from torch_prime_sr._optim.optimizers import PrimeSR
from torch_prime_sr._optim.settings import DEFAULT_CLIP, is_auto
from torch_prime_sr._wavefunctions import wavefunction
from torch_prime_sr._wavefunctions.any_sampler import AnySampler
from torch_prime_sr._wavefunctions.samples import Samples
from torch_prime_sr.protocols import Hamiltonian, Observable, Penalised, Sampler
from torch_prime_sr.spaces._recognition import basis_of, check_same_space, training_basis
from torch_prime_sr.training import _metrics
from torch_prime_sr.training._checkpoint_io import AtomicCheckpointIO
from torch_prime_sr.training._flavours import is_a
from torch_prime_sr.training._gradient import EnergyGradient
from torch_prime_sr.training._recovery import DivergenceError, Recovery
from torch_prime_sr.training._schedule import inverse_time_schedule, trainer_cooldown
from torch_prime_sr.training._trainer_checks import check_callbacks, check_trainer

if TYPE_CHECKING:
    from lightning.pytorch import LightningModule as _Module
else:
    _Module = object

CHECKPOINT_KEY = "prime_sr"
CHECKPOINT_VERSION = 2
# One batch that is an outlier is drawn again. This many in a row are a blow-up.
_PATIENCE = 3
_ON_PROGRESS_BAR = ("energy", "momentum")


class VMCHooks(_Module):
    """A LightningModule that minimises the energy. Train it with `Trainer(max_steps=...).fit(...)`, without data.

    Args:
        model: The wavefunction.
        hamiltonian: Gives the local energies.
        sampler: Gives the samples. Its state is saved in checkpoints.
        optimizer: A function from named parameters to an optimizer, such as `partial(SPRING, momentum=0.9)` or
            `torch.optim.Adam`. By default `PrimeSR(lr="auto")`, with `clip_scale="mad"` for molecules.
        scheduler: A function from the optimizer to a scheduler, which advances every step. None keeps `lr` constant.
            `"auto"` is `cooldown_schedule` over `max_steps` for `lr="auto"`, and otherwise `inverse_time_schedule`.
        max_recoveries: How many times training may return to its last good state after the energy blows up. One more
            blow-up raises `DivergenceError`.
        reference: The energy that errors are logged against. `"auto"` takes the Hamiltonian's `reference_energy()`.
        observables: Observables by name. The mean of each over a step's batch is logged as `observables/NAME`.
        observe_every: The number of steps between measurements of the observables.

    Attributes:
        metrics: Everything that was logged for the last step, in full precision.
    """

    _callback_types: ClassVar[tuple[type, ...]]
    # Whether the last checkpoint that was loaded had lr="auto". A resumed run takes its settings from there.
    _stored_auto = False
    # The kinds of device whose budget the user chose. The others follow the machine.
    _chosen_budgets: frozenset[str] = frozenset()
    # The step since which this Hamiltonian is known to have been in use, and its id.
    _in_use: tuple[int, int | None] = 0, None

    def __init__(
        self,
        model: nn.Module,
        hamiltonian: Hamiltonian,
        sampler: Sampler,
        optimizer: Callable[[Iterator[tuple[str, nn.Parameter]]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | Literal["auto"] | None = "auto",
        max_recoveries: int = 3,
        *,
        reference: float | Literal["auto"] | None = "auto",
        observables: Mapping[str, Observable] | None = None,
        observe_every: int = 1,
    ) -> None:
        super().__init__()
        wavefunction.placement(model)
        if not (isinstance(hamiltonian, Hamiltonian) and AnySampler.accepts(sampler)):
            raise TypeError(
                "VMC takes a model, a Hamiltonian (with local_energy) and a sampler (with draw), in that order."
            )
        check_same_space(sampler, hamiltonian)
        for name, factory in (("optimizer", optimizer), ("scheduler", None if scheduler == "auto" else scheduler)):
            if factory is not None and not callable(factory):
                raise TypeError(
                    f"{name} must be a class or a functools.partial that makes one, such as "
                    f"optimizer=partial(SPRING, momentum=0.9), got a {type(factory).__name__}."
                )
        if reference == "auto":
            known = getattr(hamiltonian, "reference_energy", lambda: None)()
            reference = None if known is None else known.energy
        self.automatic_optimization = False
        self.model, self.hamiltonian, self.sampler = model, hamiltonian, sampler
        self.reference = None if reference is None else checks.finite("reference", reference)
        self.metrics: dict[str, float] = {}
        self._make_optimizer = optimizer
        self._make_scheduler = scheduler
        self.max_recoveries = checks.integer("max_recoveries", max_recoveries, minimum=0)
        self.observables = checked_observables(
            {} if observables is None else observables, sampler, training_basis(hamiltonian, sampler)
        )
        self.observe_every = checks.integer("observe_every", observe_every)
        self._recovery = Recovery()
        # Kept in checkpoints, by kind of device, so that a resumed run cuts its work into the same chunks.
        self._budgets: dict[str, int] = {}

    @property
    def n_recoveries(self) -> int:
        """The number of times that training has returned to its last good state after a blow-up."""
        return self._recovery.count

    @property
    def _ranks(self) -> Ranks:
        return Ranks.of_world(self.trainer.world_size)

    @property
    def _clip_scale(self) -> str:
        return "mad" if getattr(self.hamiltonian, "molecule", None) else "std"

    def forward(self, samples: Tensor) -> Tensor:
        """Return the model's log ψ."""
        log_psi: Tensor = self.model(samples)
        return log_psi

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        check_trainer(trainer, stage)
        self._in_use = 0, None
        if trainer.precision == "64-true":
            # Lightning would convert only after loading a checkpoint, losing its digits, and skip complex parameters.
            with_precision(self.model, torch.float64)
        if is_a(trainer.strategy.checkpoint_io, "TorchCheckpointIO", exactly=True):
            trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        if isinstance(self.hamiltonian, Penalised):
            self.hamiltonian.process_group = self._ranks.group
        AnySampler(self.sampler).share(self._ranks.group)

    def configure_callbacks(self) -> list[Any]:
        check_callbacks(self.trainer)
        present = getattr(self.trainer, "callbacks", ())
        return [kind() for kind in self._callback_types if not any(isinstance(each, kind) for each in present)]

    def configure_optimizers(self) -> Any:
        make = self._make_optimizer or partial(PrimeSR, lr="auto", clip_scale=self._clip_scale)
        optimizer = make(self.model.named_parameters())
        if not isinstance(optimizer, Optimizer):
            raise TypeError(f"optimizer must make a torch.optim.Optimizer, got {type(optimizer).__name__}.")
        if isinstance(optimizer, Reconfiguration):
            optimizer.process_group = self._ranks.group
        if self._make_scheduler is None:
            return optimizer
        if self._make_scheduler != "auto":
            return [optimizer], [self._make_scheduler(optimizer)]
        auto = is_auto(optimizer.param_groups) if self.trainer.ckpt_path is None else self._stored_auto
        return [optimizer], [trainer_cooldown(optimizer, self.trainer) if auto else inverse_time_schedule(optimizer)]

    def train_dataloader(self) -> Any:
        return _Ticks()

    def test_dataloader(self) -> Any:
        return [0]

    # A step is full of decisions in Python and calls to Numba, which no compiler can follow.
    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def training_step(self, *_: Any) -> None:
        try:
            with memory.memory_budget(self._budget()):
                metrics = self._step_with_recovery()
        except RuntimeError as error:
            if memory.is_out_of_memory(error):
                error.add_note(memory.OUT_OF_MEMORY_CURE)
            raise
        schedule = self.lr_schedulers()
        if isinstance(schedule, ReduceLROnPlateau):
            schedule.step(metrics["energy"])
        elif isinstance(schedule, LRScheduler):
            schedule.step()
        self.metrics = metrics
        for name, value in metrics.items():
            self.log(name, value, prog_bar=name in _ON_PROGRESS_BAR, batch_size=1)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def test_step(self, *_: Any) -> None:
        estimate = estimate_energy(self.model, self.hamiltonian, self.sampler)
        for name in ("mean", "error", "variance", "tau", "r_hat"):
            value = torch.tensor(getattr(estimate, name), dtype=wavefunction.placement(self.model)[0], device="cpu")
            self.log(f"test/{'energy' if name == 'mean' else name}", value, batch_size=1, on_step=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {
            "version": CHECKPOINT_VERSION,
            "sampler": self.sampler.state_dict(),
            "recovery": dict(vars(self._recovery)),
            "memory_budgets": dict(self._budgets),
            "chosen_budgets": sorted(self._chosen_budgets),
        }
        if isinstance(self.hamiltonian, Penalised):
            checkpoint[CHECKPOINT_KEY]["penalty"] = self.hamiltonian.state_dict()
        # Any optimizer, scheduler, callback or sampler may have been given a NumPy number.
        checkpoint.update(checks.without_numpy(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checks.stored_version("a checkpoint", checkpoint.get(CHECKPOINT_KEY), CHECKPOINT_VERSION)
        stored = checkpoint[CHECKPOINT_KEY]
        self.sampler.load_state_dict(stored["sampler"])
        if isinstance(self.hamiltonian, Penalised) and "penalty" in stored:
            self.hamiltonian.load_state_dict(stored["penalty"])
        self._recovery = Recovery(**stored["recovery"])
        self._budgets = dict(stored["memory_budgets"])
        # Version 1 did not tell. On a GPU its budget was most likely that GPU's default.
        self._chosen_budgets = frozenset(stored.get("chosen_budgets", self._budgets.keys() - {"cuda"}))
        self._stored_auto = any(is_auto(saved["param_groups"]) for saved in checkpoint.get("optimizer_states", ()))

    def _budget(self) -> int:
        """Return the memory budget that is in force, or else the one that the run was given, as far as it fits here."""
        kind, wanted = self.device.type, memory.budget(self.device)
        if memory.is_chosen():
            self._chosen_budgets |= {kind}
        elif kind in self._chosen_budgets:
            wanted = self._budgets[kind]
        self._budgets[kind] = memory.fitting_budget(wanted, self.device)
        return self._budgets[kind]

    def _step_with_recovery(self) -> dict[str, float]:
        """Take exactly one optimizer step, however many batches that needs: Lightning counts steps by that call."""
        recovery, parts = self._recovery, (self.model, self.trainer.optimizers[0], self.sampler)
        if self._in_use[1] != id(self.hamiltonian):
            self._in_use = self.global_step, id(self.hamiltonian)
        recovery.snapshot_if_due(self.global_step, *parts)
        while True:
            for redrawn in range(_PATIENCE):
                with suppress(NonFiniteError):
                    if (metrics := self._advance()) is not None:
                        return metrics | {"recoveries": float(recovery.count), "redrawn": float(redrawn)}
            if self._has_new_hamiltonian():
                recovery.start_afresh(self.global_step, *parts)
                continue
            problem = f"The energy blew up or stayed non-finite at step {self.global_step + 1}"
            good_step = recovery.go_back(*parts)
            if recovery.count >= self.max_recoveries:
                raise DivergenceError(
                    f"{problem}, after {recovery.count} recoveries (max_recoveries={self.max_recoveries}). The last "
                    f"good state is that of step {good_step}. Allow more recoveries, or start again with a lower "
                    "learning rate."
                )
            recovery.count += 1
            AnySampler(self.sampler).reseed(recovery.count)
            rank_zero_warn(
                f"{problem}. Going back to the state of step {good_step} with a new random stream (recovery "
                f"{recovery.count} of {self.max_recoveries}).",
                category=RuntimeWarning,
            )

    def _has_new_hamiltonian(self) -> bool:
        """Return whether the outliers come from a change of the problem, as in a scan, and not from the model."""
        recovery, trusted = self._recovery, self._recovery.trusted
        if trusted is None or trusted["step"] >= self._in_use[0]:
            return False
        with recovery.visit(self.model, self.sampler), suppress(NonFiniteError):
            # These parameters were healthy, so if they too are out of line, the Hamiltonian has changed.
            samples = AnySampler(self.sampler).draw(self.model)
            energies = Energy(self.hamiltonian).local_values(self.model, samples.configurations)
            found = moments(energies, samples.weights, self._ranks)
            return math.isfinite(sum(found)) and recovery.is_outlier(*found, trusted["history"] or None)
        return False

    def _advance(self) -> dict[str, float] | None:
        """Take one step and return its metrics, or return None if the batch is an outlier.

        Sampling happens here because a loader would prefetch stale samples.
        """
        times: dict[str, float] = {}
        source = AnySampler(self.sampler)
        with _metrics.timed(times, "sampling", self.device):
            samples = source.draw(self.model)
        with _metrics.timed(times, "local_energy", self.device):
            energies = self.hamiltonian.local_energy(self.model, samples.configurations)
        plain, penalty = energies, dict[str, float]()
        if isinstance(self.hamiltonian, Penalised):
            plain, penalty = self.hamiltonian.without_penalty(energies)
        energy, variance = moments(plain, samples.weights, self._ranks)
        # A state that leaves a lower one gains up to the penalty in energy, which is no blow-up.
        scatter = variance + (penalty.get("penalty", 0) / 4) ** 2
        if self._recovery.is_outlier(energy, scatter):
            return None
        observed = self._observe(samples) if (self.global_step + 1) % self.observe_every == 0 else {}
        reported = self._update(samples, energies, times)
        self._recovery.note_healthy(energy, scatter)
        return {
            "energy": energy,
            "variance": variance,
            **_metrics.energy_errors(energy, self.reference),
            **reported,
            **penalty,
            **source.metrics,
            **observed,
            **times,
        }

    def _update(self, samples: Samples, energies: Tensor, times: dict[str, float]) -> dict[str, float]:
        """Step on a batch, and return what the optimizer has to report."""
        stepper: Any = self.optimizers()
        optimizer, known = stepper.optimizer, [energies]

        def local_energies() -> Tensor:
            # The first call is at the present parameters.
            return known.pop() if known else self.hamiltonian.local_energy(self.model, samples.configurations)

        if isinstance(optimizer, Reconfiguration):
            with _metrics.timed(times, "jacobian", self.device):
                jacobian = log_derivatives(self.model, samples)
            with _metrics.timed(times, "update", self.device):
                stepper.step(jacobian=jacobian, local_energies=local_energies)
            return _metrics.optimizer_metrics(optimizer.diagnostics)
        group = optimizer.param_groups[0]
        clipping = group.get("energy_clip", DEFAULT_CLIP), group.get("clip_scale", self._clip_scale)
        with _metrics.timed(times, "update", self.device):
            stepper.step(
                closure=EnergyGradient(
                    self.model, samples.configurations, samples.weighting, local_energies, *clipping, self._ranks
                )
            )
        return {"learning_rate": float(group["lr"])} if "lr" in group else {}

    def _observe(self, samples: Samples) -> dict[str, float]:
        means: dict[str, float] = {}
        # The Hamiltonian may have been replaced, as in a scan, by one with another sign rule.
        self.observables = {name: in_basis(each, basis_of(self.hamiltonian)) for name, each in self.observables.items()}
        for name, observable in self.observables.items():
            mean = batch_mean(observable, self.model, samples, AnySampler(self.sampler))
            labels = [f"{name}[{index}]" for index in range(mean.numel())] if mean.ndim else [name]
            means |= {f"observables/{label}": each for label, each in zip(labels, mean.flatten().tolist(), strict=True)}
        return means


def has_blown_up(module: VMCHooks, energy: float, variance: float) -> bool:
    """Return whether an estimate lies far outside the module's recent steps."""
    return module._recovery.is_outlier(energy, variance)


class _Ticks:
    """An endless loader of nothing. Its state methods tell Lightning that resuming in mid-epoch is safe."""

    def __iter__(self) -> Iterator[int]:
        return iter(int, 1)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
