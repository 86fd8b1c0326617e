"""The Trainer's arguments and callbacks, under both of Lightning's packages: each works or is named."""

import os
import signal
from types import SimpleNamespace

import lightning.pytorch
import pytest
import pytorch_lightning
import torch

from tests.helpers import exact_energy, flat, random_rbm
from tests.training.test_vmc import ISING, QUIET, module
from torch_prime_sr import Lattice, PrimeSR, training
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import SpinSampler
from torch_prime_sr.training import pytorch_lightning as second_training

SAVING = {"enable_checkpointing": True}


@pytest.fixture(params=[(lightning.pytorch, training), (pytorch_lightning, second_training)], ids=["new", "old"])
def package(request, tmp_path):
    source, ours = request.param

    def make(**options):
        torch.manual_seed(0)
        return ours.VMC(random_rbm(6, scale=0.05), ISING, SpinSampler(ISING, 64, seed=0), **options)

    def trainer(*callbacks, **options):
        return source.Trainer(callbacks=list(callbacks), default_root_dir=tmp_path, **QUIET | options)

    return SimpleNamespace(module=make, trainer=trainer, callbacks=source.callbacks, loggers=source.loggers)


def test_both_packages_train_alike_and_read_each_others_checkpoints(package, tmp_path):
    whole, resumed = module(optimizer=PrimeSR), module(optimizer=PrimeSR)
    lightning.pytorch.Trainer(max_steps=5, **QUIET).fit(whole)
    trainer = package.trainer(max_steps=3)
    trainer.fit(package.module(optimizer=PrimeSR))
    trainer.save_checkpoint(tmp_path / "part.ckpt")
    lightning.pytorch.Trainer(max_steps=5, **QUIET).fit(resumed, ckpt_path=tmp_path / "part.ckpt", weights_only=True)
    assert torch.equal(flat(resumed.model), flat(whole.model))


def energies_of(package, *callbacks, **options):
    energies = []
    note = package.callbacks.LambdaCallback(
        on_train_batch_end=lambda _, vmc, *__: energies.append(vmc.metrics["energy"])
    )
    package.trainer(note, *callbacks, **options).fit(package.module())
    return energies


def test_early_stopping_counts_its_patience_in_steps(package):
    energies = energies_of(package, package.callbacks.EarlyStopping("energy", patience=4), max_steps=300)
    assert energies.index(min(energies)) == len(energies) - 5 < 200


def test_the_best_checkpoints_are_kept(package):
    saver = package.callbacks.ModelCheckpoint(monitor="energy", save_top_k=2)
    energies = energies_of(package, saver, max_steps=12, **SAVING)
    steps = {torch.load(path, weights_only=True)["global_step"] for path in saver.best_k_models}
    assert steps == {1 + energies.index(each) for each in sorted(energies)[:2]}
    assert len(os.listdir(saver.dirpath)) == 2


def test_weights_can_be_averaged(package):
    history, vmc = [], package.module()
    note = package.callbacks.LambdaCallback(on_train_batch_end=lambda *_: history.append(flat(vmc.model)))
    package.trainer(note, package.callbacks.WeightAveraging(), max_steps=5).fit(vmc)
    torch.testing.assert_close(flat(vmc.model), torch.stack(history).mean(0))


def test_the_rate_can_be_monitored(package, tmp_path):
    monitor, logger = package.callbacks.LearningRateMonitor(), package.loggers.CSVLogger(tmp_path)
    package.trainer(monitor, max_steps=10, logger=logger, log_every_n_steps=1).fit(package.module())
    assert monitor.lrs["lr-PrimeSR"][-3:] == pytest.approx([3 / 7, 2 / 7, 1 / 7])


@pytest.mark.slow
def test_a_compiled_module_trains_alike(package):
    vmc, twin = package.module(), package.module()
    package.trainer(max_steps=3).fit(torch.compile(vmc))
    package.trainer(max_steps=3).fit(twin)
    assert torch.equal(flat(vmc.model), flat(twin.model))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("StochasticWeightAveraging", {"swa_lrs": 0.01}),
        ("LearningRateFinder", {}),
        ("BatchSizeFinder", {}),
        ("GradientAccumulationScheduler", {"scheduling": {0: 2}}),
        ("Timer", {"duration": "00:00:01:00", "interval": "epoch"}),
        ("ModelCheckpoint", {"every_n_epochs": 2}),
    ],
)
def test_callbacks_that_cannot_work_are_refused_by_name(package, name, arguments):
    with pytest.raises(ValueError, match=f"{name} cannot work"):
        package.trainer(getattr(package.callbacks, name)(**arguments), max_steps=2, **SAVING).fit(package.module())


@pytest.mark.parametrize("option", [{"gradient_clip_val": 1.0}, {"accumulate_grad_batches": 2}])
def test_lightning_refuses_what_needs_a_loss(package, option):
    with pytest.raises(Exception, match="manual optimization"):
        package.trainer(max_steps=2, **option).fit(package.module())


@pytest.mark.parametrize("option", [{"max_epochs": 2}, {"val_check_interval": 1}, {"limit_val_batches": 3}])
def test_arguments_without_effect_are_named(package, option):
    with pytest.warns(UserWarning, match=f"{next(iter(option))} has no effect"):
        package.trainer(max_steps=2, **option).fit(package.module())


@pytest.mark.skipif(not hasattr(signal, "SIGUSR1"), reason="needs SIGUSR1")
@pytest.mark.filterwarnings("ignore:The `srun` command")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGUSR1"])
def test_a_requeued_slurm_job_goes_on_bit_for_bit(package, name, tmp_path, monkeypatch):
    def signal_in_mid_step(model):
        if trainer.global_step == 2:
            signal.raise_signal(getattr(signal, name))
        return sample(model)

    whole, first, second, starts = package.module(), package.module(), package.module(), []
    package.trainer(max_steps=5).fit(whole)
    (tmp_path / "scontrol").write_text(f"#!/bin/sh\necho $@ > {tmp_path}/asked\n")
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    for key, value in {"NTASKS": 1, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{key}", str(value))
    trainer, sample = package.trainer(max_steps=5), first.sampler.sample
    first.sampler.sample = signal_in_mid_step
    if name == "SIGTERM":
        with pytest.raises(SystemExit):
            trainer.fit(first)
    else:
        trainer.fit(first)
        assert (tmp_path / "asked").read_text() == "requeue 7\n"
    note = package.callbacks.LambdaCallback(on_train_start=lambda trainer, _: starts.append(trainer.global_step))
    package.trainer(note, max_steps=5).fit(second)
    assert starts == [3]
    assert torch.equal(flat(second.model), flat(whole.model))


@pytest.mark.slow
def test_a_checkpoint_of_another_field_is_no_blow_up(tmp_path):
    def fit(field, steps, checkpoint=None):
        hamiltonian = TransverseFieldIsing(Lattice.chain(6), field)
        vmc = training.VMC(random_rbm(6, scale=0.05), hamiltonian, SpinSampler(hamiltonian, 100, seed=0))
        trainer = lightning.pytorch.Trainer(max_steps=steps, **QUIET)
        trainer.fit(vmc, ckpt_path=checkpoint)
        trainer.save_checkpoint(tmp_path / "last.ckpt")
        return vmc

    fit(3.0, 45)
    vmc = fit(2.0, 100, tmp_path / "last.ckpt")
    assert vmc.n_recoveries == 0
    assert exact_energy(vmc.model, vmc.hamiltonian) == pytest.approx(vmc.reference, rel=1e-3)
