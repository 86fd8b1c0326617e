"""Variational Monte Carlo as a LightningModule."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Literal

import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from torch_prime_sr import _checks, _wavefunction
from torch_prime_sr._estimate import estimate_energy
from torch_prime_sr._jacobian.derivatives import log_derivatives
from torch_prime_sr._optim.optimizers import PrimeSR
from torch_prime_sr._precision import like
from torch_prime_sr._ranks import Ranks
from torch_prime_sr.protocols import Hamiltonian, Sampler
from torch_prime_sr.training import _metrics
from torch_prime_sr.training._schedule import inverse_time_schedule

CHECKPOINT_KEY = "prime_sr"
CHECKPOINT_VERSION = 1
_ON_PROGRESS_BAR = ("energy", "momentum")


class VMC(LightningModule):
    """Minimises a wavefunction's energy under `Trainer(max_steps=...).fit(...)`. It needs no data loader.

    Args:
        model: The wavefunction.
        hamiltonian: Gives the local energies.
        sampler: Gives the samples. Its state is saved in checkpoints.
        optimizer: Makes the optimizer from named parameters, such as `partial(SPRING, momentum=0.9)`. By default
            `PrimeSR`, with `"mad"` clipping for molecules.
        scheduler: Makes a scheduler from the optimizer, to be stepped after every step. None keeps `lr` constant.
        reference: The energy that errors are logged against. `"auto"` asks the Hamiltonian.

    Attributes:
        metrics: Everything that was logged for the last step, in full precision.
    """

    def __init__(
        self,
        model: nn.Module,
        hamiltonian: Hamiltonian,
        sampler: Sampler,
        optimizer: Callable[[Iterator[tuple[str, nn.Parameter]]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], LRScheduler] | None = inverse_time_schedule,
        *,
        reference: float | Literal["auto"] | None = "auto",
    ) -> None:
        super().__init__()
        _wavefunction.placement(model)
        if not (hasattr(hamiltonian, "local_energy") and hasattr(sampler, "sample")):
            raise TypeError("VMC takes a model, a Hamiltonian (with local_energy) and a sampler, in that order.")
        for name, factory in (("optimizer", optimizer), ("scheduler", scheduler)):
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
        self.reference = None if reference is None else _checks.finite("reference", reference)
        self.metrics: dict[str, float] = {}
        self._make_optimizer = optimizer or partial(
            PrimeSR, clip_scale="mad" if hasattr(hamiltonian, "molecule") else "std"
        )
        self._make_scheduler = scheduler
        self._ranks = Ranks()

    def forward(self, samples: Tensor) -> Tensor:
        """Return the model's log ψ."""
        log_psi: Tensor = self.model(samples)
        return log_psi

    def setup(self, stage: str) -> None:
        trainer = self.trainer
        if trainer.precision not in ("32-true", "64-true", "bf16-mixed"):
            raise ValueError(f"Precision {trainer.precision!r} is too low for VMC. Use '32-true' or '64-true'.")
        if trainer.precision == "64-true":
            # Lightning would convert only after loading a checkpoint, losing its digits, and skip complex parameters.
            self.model._apply(lambda t: like(t, torch.float64) if t.is_floating_point() or t.is_complex() else t)
        timed = any(isinstance(callback, Timer) for callback in getattr(trainer, "callbacks", ()))
        endless = trainer.max_steps == -1 and isinstance(trainer.limit_train_batches, float) and not timed
        if stage == "fit" and endless and trainer.max_epochs != -1:
            raise ValueError("VMC has no epochs, so this run would never end. Use Trainer(max_steps=...).")

    def configure_optimizers(self) -> Any:
        optimizer = self._make_optimizer(self.model.named_parameters())
        if not hasattr(optimizer, "diagnostics"):
            raise TypeError(f"VMC needs PrimeSR, SPRING or MinSR, got {type(optimizer).__name__}.")
        return optimizer if self._make_scheduler is None else ([optimizer], [self._make_scheduler(optimizer)])

    def train_dataloader(self) -> Any:
        return _Ticks()

    def test_dataloader(self) -> Any:
        return [0]

    def training_step(self, *_: Any) -> None:
        metrics = self._advance()
        schedule = self.lr_schedulers()
        if isinstance(schedule, ReduceLROnPlateau):
            schedule.step(metrics["energy"])
        elif isinstance(schedule, LRScheduler):
            schedule.step()
        self.metrics = metrics
        for name, value in metrics.items():
            self.log(name, value, prog_bar=name in _ON_PROGRESS_BAR, batch_size=1)

    def test_step(self, *_: Any) -> None:
        estimate = estimate_energy(self.model, self.hamiltonian, self.sampler)
        for name in ("mean", "error", "variance", "tau", "r_hat"):
            value = torch.tensor(getattr(estimate, name), dtype=_wavefunction.placement(self.model)[0], device="cpu")
            self.log(f"test/{'energy' if name == 'mean' else name}", value, batch_size=1, on_step=False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY] = {"version": CHECKPOINT_VERSION, "sampler": self.sampler.state_dict()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _checks.stored_version("a checkpoint", checkpoint.get(CHECKPOINT_KEY), CHECKPOINT_VERSION)
        self.sampler.load_state_dict(checkpoint[CHECKPOINT_KEY]["sampler"])

    def _advance(self) -> dict[str, float]:
        """Take one step and return its metrics. Sampling happens here because a loader would prefetch stale samples."""
        optimizer: Any = self.optimizers()
        times: dict[str, float] = {}
        with _metrics.timed(times, "sampling", self.device):
            samples = self.sampler.sample(self.model)
        with _metrics.timed(times, "local_energy", self.device):
            energies = self.hamiltonian.local_energy(self.model, samples)
        energy, variance = _metrics.batch_moments(energies, self.sampler.weights, self._ranks)
        with _metrics.timed(times, "jacobian", self.device):
            jacobian = log_derivatives(self.model, samples)
        with _metrics.timed(times, "update", self.device):
            optimizer.step(jacobian=jacobian, local_energies=energies, weights=self.sampler.weights)
        acceptance = getattr(self.sampler, "acceptance", None)
        return {
            "energy": energy,
            "variance": variance,
            **_metrics.energy_errors(energy, self.reference),
            **_metrics.optimizer_metrics(optimizer.optimizer.diagnostics),
            **({} if acceptance is None else {"acceptance": acceptance}),
            "learning_rate": float(optimizer.param_groups[0]["lr"]),
            **times,
        }


class _Ticks:
    """An endless loader of nothing. Its state methods tell Lightning that resuming in mid-epoch is safe."""

    def __iter__(self) -> Iterator[int]:
        return iter(int, 1)

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass
