import io
import signal
from datetime import timedelta
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from tests.helpers import flat, random_rbm, small_ferminet, train
from tests.training.test_vmc import QUIET, module
from torch_prime_sr import Lattice, Molecule, PrimeSR, memory_budget
from torch_prime_sr._devices import memory
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, Heisenberg, TransverseFieldIsing
from torch_prime_sr.models import RBM
from torch_prime_sr.samplers import ElectronSampler, SpinSampler
from torch_prime_sr.training import VMC


@pytest.fixture(params=["lattice", "complex", "molecule"])
def parts(request):
    def build(seed):
        torch.manual_seed(seed)
        if request.param != "molecule":
            ring, dtype = (
                Heisenberg(Lattice.chain(12)),
                torch.complex64 if request.param == "complex" else torch.float64,
            )
            return random_rbm(12, scale=0.05, dtype=dtype), ring, SpinSampler(ring, 220, seed=seed)
        helium = ElectronicHamiltonian(Molecule.named("He"))
        return (
            small_ferminet(helium.molecule, torch.float32),
            helium,
            ElectronSampler(helium, 40, burn_in=20, seed=seed),
        )

    return build


def test_a_custom_loop_resumes_bit_for_bit(parts):
    first, second = parts(0), parts(1)
    optimizers = [PrimeSR(each[0].parameters()) for each in (first, second)]
    train(*first, optimizers[0], 3)
    file = io.BytesIO()
    torch.save([each.state_dict() for each in (first[0], first[2], optimizers[0])], file)
    file.seek(0)
    for each, state in zip((second[0], second[2], optimizers[1]), torch.load(file, weights_only=True), strict=True):
        each.load_state_dict(state)
    train(*first, optimizers[0], 3)
    train(*second, optimizers[1], 3)
    assert torch.equal(flat(first[0]), flat(second[0]))


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_saves_after_the_step_and_the_trainer_resumes_bit_for_bit(parts, number, tmp_path, capsys):
    class Send(Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 2:
                signal.raise_signal(number)

    whole, resumed, handler = VMC(*parts(0)), VMC(*parts(1)), signal.getsignal(number)
    Trainer(max_steps=6, **QUIET).fit(whole)
    with pytest.raises(SystemExit) as stop:
        Trainer(max_steps=6, callbacks=Send(), default_root_dir=tmp_path, **QUIET).fit(VMC(*parts(0)))
    path = tmp_path / "interrupted-step=3.ckpt"
    assert stop.value.code == 128 + number
    assert f"ckpt_path='{path}'" in capsys.readouterr().err
    assert signal.getsignal(number) == handler
    Trainer(max_steps=6, **QUIET).fit(resumed, ckpt_path=path, weights_only=True)
    assert torch.equal(flat(resumed.model), flat(whole.model))


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual optimization")
def test_lightnings_periodic_checkpoints_resume_with_the_same_chunks(tmp_path):
    whole, resumed, budgets = module(), module(), []
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=2, save_top_k=-1)
    with memory_budget(30_000):
        Trainer(max_steps=5, callbacks=saver, **QUIET | {"enable_checkpointing": True}).fit(whole)
    sample = resumed.sampler.sample
    resumed.sampler.sample = lambda model: budgets.append(memory.budget(torch.device("cpu"))) or sample(model)
    with pytest.warns(UserWarning, match="callbacks used to create the checkpoint"):
        Trainer(max_steps=5, **QUIET).fit(resumed, ckpt_path=tmp_path / "step=2.ckpt", weights_only=True)
    assert budgets == [30_000] * 3
    assert torch.equal(flat(resumed.model), flat(whole.model))


def test_a_timed_checkpoint_that_would_never_be_written_is_refused(tmp_path):
    saver = ModelCheckpoint(tmp_path, train_time_interval=timedelta(hours=1))
    with pytest.raises(ValueError, match="every_n_train_steps"):
        Trainer(max_steps=1, callbacks=saver, logger=False).fit(module())


@pytest.mark.parametrize("optimizer", [PrimeSR, torch.optim.Adam])
def test_numpy_numbers_in_any_setting_leave_a_checkpoint_that_resumes(optimizer, tmp_path):
    def trained(steps, start=None):
        ring = TransverseFieldIsing(Lattice.chain(np.int64(4)), np.float32(1))
        sampler = SpinSampler(ring, np.int64(8), n_proposals=np.int32(3), seed=np.uint8(0))
        schedule = partial(torch.optim.lr_scheduler.ExponentialLR, gamma=np.float64(0.9))
        module = VMC(RBM(4, 1), ring, sampler, partial(optimizer, lr=np.logspace(-2, -1, 3)[0]), schedule)
        (trainer := Trainer(max_steps=steps, **QUIET)).fit(module, ckpt_path=start, **{"weights_only": True})
        return trainer

    trained(2).save_checkpoint(tmp_path / "last.ckpt")
    assert trained(3, tmp_path / "last.ckpt").optimizers[0].param_groups[0]["lr"] == pytest.approx(0.01 * 0.9**3)
