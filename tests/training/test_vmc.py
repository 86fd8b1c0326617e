import copy
from functools import partial
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Callback, Trainer
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.helpers import exact_energy, flat, random_rbm, train
from torch_prime_sr import SPRING, Lattice, PrimeSR, cooldown_schedule
from torch_prime_sr.hamiltonians import Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import FullSum, SpinSampler
from torch_prime_sr.training import VMC

ISING = TransverseFieldIsing(Lattice.chain(6))
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}


def module(dtype=torch.float64, **options):
    torch.manual_seed(0)
    return VMC(random_rbm(6, scale=0.05, dtype=dtype), ISING, SpinSampler(ISING, 64, seed=0), **options)


@pytest.mark.slow
def test_a_plain_trainer_logs_everything_without_warnings(tmp_path):
    vmc, trainer = module(), Trainer(max_steps=50, default_root_dir=tmp_path, devices=1)
    trainer.fit(vmc)
    events = EventAccumulator(trainer.log_dir).Reload()
    assert set(events.Tags()["scalars"]) >= {
        *("energy", "variance", "relative_error", "momentum", "effective_dimension", "rank", "overlap", "acceptance"),
        *("learning_rate", "step_norm", "constrained", "damping", "curvature", "trust_radius"),
        *(f"time/{phase}" for phase in ("sampling", "local_energy", "jacobian", "update")),
    }
    assert trainer.global_step == 50
    assert events.Scalars("energy")[-1].value == pytest.approx(vmc.metrics["energy"])
    assert 0 < vmc.metrics["learning_rate"] * vmc.metrics["curvature"] <= 0.45 / 35 + 1e-12


class Stop(Callback):
    """Ends a run early, as an interruption would, and leaves its planned length as it is."""

    def __init__(self, step):
        self.step = step

    def on_train_batch_end(self, trainer, *_):
        trainer.should_stop = trainer.global_step == self.step


@pytest.mark.parametrize("length", [{"max_steps": 12}, {"max_epochs": 3, "limit_train_batches": 4}])
def test_the_default_is_the_automatic_rate_with_the_cooldown(length):
    vmc, twin = module(), module()
    Trainer(**length, **QUIET).fit(vmc)
    optimizer = PrimeSR(twin.model.parameters(), lr="auto")
    train(twin.model, ISING, twin.sampler, optimizer, 12, cooldown_schedule(optimizer, 12))
    assert torch.equal(flat(vmc.model), flat(twin.model))


def test_a_numeric_rate_keeps_the_papers_schedule():
    vmc = module(optimizer=PrimeSR)
    Trainer(max_steps=5, **QUIET).fit(vmc)
    assert vmc.metrics["learning_rate"] == pytest.approx(0.02 / (1 + 4e-4), rel=1e-12)


def test_a_run_of_no_known_length_says_so_and_cools_down_once_it_has_one(tmp_path):
    trainer = Trainer(max_epochs=-1, callbacks=Stop(8), **QUIET)
    with pytest.warns(UserWarning, match="no known length"):
        trainer.fit(module())
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1
    trainer.save_checkpoint(tmp_path / "open.ckpt")
    trainer = Trainer(max_steps=10, callbacks=Stop(9), **QUIET)
    trainer.fit(module(), ckpt_path=tmp_path / "open.ckpt", weights_only=True)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1 / 7)


@pytest.mark.parametrize("optimizer", [None, partial(PrimeSR, lr="auto")])
def test_a_checkpoint_of_version_1_goes_on_at_its_numeric_rate(optimizer):
    stored, ring = Path(__file__).parents[1] / "stored/v1/lattice", Heisenberg(Lattice.chain(6))
    vmc = VMC(RBM(6, 1), ring, SpinSampler(ring, 12), optimizer)
    Trainer(max_steps=4, **QUIET).fit(vmc, ckpt_path=stored / "checkpoints/step-00000003.ckpt", weights_only=True)
    assert vmc.metrics["learning_rate"] == pytest.approx(0.02 / (1 + 3e-4), rel=1e-12)
    assert vmc.metrics["step_norm"] == pytest.approx(torch.load(stored / "log_psi.pt")["next_step_norm"])
    assert "curvature" not in vmc.metrics


@pytest.mark.parametrize("make", [PrimeSR, partial(SPRING, momentum=0.5)])
@pytest.mark.parametrize("sampler", [SpinSampler(ISING, 64, seed=0), FullSum(ISING)])
def test_it_is_the_hand_written_loop(make, sampler):
    model = random_rbm(6)
    twin = copy.deepcopy(model)
    Trainer(max_steps=4, **QUIET).fit(VMC(model, ISING, copy.deepcopy(sampler), make, None))
    train(twin, ISING, copy.deepcopy(sampler), make(twin.parameters()), 4)
    assert torch.equal(flat(model), flat(twin))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"precision": "64-true"}])
def test_resuming_is_bit_identical(tmp_path, options):
    whole, first, second = (module(torch.float32) for _ in range(3))
    Trainer(max_steps=6, **QUIET, **options).fit(whole)
    trainer = Trainer(max_steps=6, callbacks=Stop(3), **QUIET, **options)
    trainer.fit(first)
    trainer.save_checkpoint(tmp_path / "half.ckpt")
    Trainer(max_steps=6, **QUIET, **options).fit(second, ckpt_path=tmp_path / "half.ckpt", weights_only=True)
    assert flat(second.model).dtype == (torch.float64 if options else torch.float32)
    assert torch.equal(flat(second.model), flat(whole.model))


def test_64_true_converts_complex_parameters_too():
    vmc = module(torch.complex64)
    Trainer(max_steps=1, precision="64-true", **QUIET).fit(vmc)
    assert vmc.model.weight.dtype == torch.complex128


@pytest.mark.slow
def test_testing_estimates_the_energy_and_training_can_follow():
    vmc, trainer = module(), Trainer(max_steps=2, **QUIET)
    (found,) = trainer.test(vmc, verbose=False)
    assert found["test/energy"] == pytest.approx(exact_energy(vmc.model, ISING), abs=4 * found["test/error"])
    trainer.fit(vmc)
    assert trainer.global_step == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: module(optimizer=PrimeSR(random_rbm(6).parameters())), "partial"),
        (lambda: Trainer(max_steps=1, **QUIET).fit(module(optimizer=list)), "must make a torch.optim.Optimizer"),
        (lambda: Trainer(max_epochs=3, **QUIET).fit(module()), "max_steps"),
        (lambda: Trainer(max_steps=1, precision="bf16-true", **QUIET).fit(module()), "too low"),
        (lambda: VMC(random_rbm(6), SpinSampler(ISING), ISING), "in that order"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
