"""Training a configured run into its folder."""

import warnings
from functools import partial
from typing import Any

import torch
from lightning.pytorch import Trainer

from torch_prime_sr._estimate import estimate_energy
from torch_prime_sr._optim.optimizers import SPRING, MinSR, PrimeSR
from torch_prime_sr._runs import callbacks
from torch_prime_sr._runs.config import MoleculeConfig, RunConfig
from torch_prime_sr._runs.folder import RunFolder, write_atomically
from torch_prime_sr._runs.plot import convergence_plot
from torch_prime_sr._runs.problem import Problem, choose_device
from torch_prime_sr._runs.result import Result
from torch_prime_sr.models import FermiNet
from torch_prime_sr.training import VMC, inverse_time_schedule, pretrain

_OPTIMIZERS: dict[str, Any] = {"prime-sr": PrimeSR, "spring": SPRING, "minsr": MinSR}


def train(problem: Problem, folder: RunFolder) -> Result:
    """Train, evaluate the final parameters, and write the plot and the result."""
    config = problem.config
    device = choose_device(config.accelerator)
    if isinstance(config, MoleculeConfig) and config.pretrain_steps:
        _pretrain(config, problem, device)
    trainer = Trainer(
        max_steps=config.steps,
        accelerator=device.type,
        devices=1,
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        default_root_dir=folder.path,
        plugins=[callbacks.AtomicCheckpointIO()],
        callbacks=[
            callbacks.Recorder(folder),
            callbacks.ProgressBar(),
            callbacks.Checkpoints(folder, config.checkpoint_every),
        ],
    )
    module = _module(config, problem)
    trainer.fit(module)

    # Lightning leaves the model on the CPU.
    model = problem.model.to(trainer.strategy.root_device)
    estimate = estimate_energy(model, problem.hamiltonian, problem.sampler, config.eval_batches)
    result = Result(estimate, problem.hamiltonian.reference_energy(), problem.unit, trainer.global_step)
    title = f"{config.label}, {config.optimizer}"
    write_atomically(folder.plot, convergence_plot(folder.read_metrics(), title, module.reference, problem.unit))
    write_atomically(folder.result, result.as_json().encode())
    return result


def _pretrain(config: MoleculeConfig, problem: Problem, device: torch.device) -> None:
    assert isinstance(problem.model, FermiNet)
    print("Pretraining on Hartree-Fock orbitals", flush=True)
    try:
        pretrain(problem.model.to(device), config.pretrain_steps, seed=config.seed)
    except ImportError as error:
        warnings.warn(f"{error} Carrying on without it, which takes many more steps to converge.", stacklevel=2)


def _module(config: RunConfig, problem: Problem) -> VMC:
    settings = config.model_dump(include={"lr", "damping", "norm_constraint", "energy_clip", "clip_scale"})
    if config.momentum is not None:
        settings["momentum"] = config.momentum
    return VMC(
        problem.model,
        problem.hamiltonian,
        problem.sampler,
        partial(_OPTIMIZERS[config.optimizer], **settings),
        partial(inverse_time_schedule, decay=config.lr_decay),
    )
