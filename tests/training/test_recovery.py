import pytest
import torch
from lightning.pytorch import Callback, Trainer

from tests.helpers import exact_energy, flat
from tests.training.test_vmc import ISING, QUIET, Stop, module
from torch_prime_sr import PrimeSR
from torch_prime_sr.training import DivergenceError


class Sabotage(Callback):
    def __init__(self, steps, damage):
        self.steps, self.damage, self.history = steps, damage, {}

    def on_train_batch_end(self, trainer, vmc, *_):
        self.history[trainer.global_step] = flat(vmc.model)
        if trainer.global_step in self.steps:
            self.damage(vmc.model.visible_bias.data)


DAMAGE = {
    "not finite": lambda values: values.fill_(torch.nan),
    "blown up": lambda values: values[::2].add_(4).neg_()[0].neg_(),
}


@pytest.mark.slow
@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("optimizer", "last_lr"), [(None, 0), (PrimeSR, 0.02 / (1 + 110e-4))])
def test_training_goes_back_and_converges(damage, optimizer, last_lr):
    vmc = module(optimizer=optimizer)
    trainer = Trainer(max_steps=110, callbacks=Sabotage({90}, DAMAGE[damage]), **QUIET)
    with pytest.warns(RuntimeWarning, match="at step 91.*state of step 60.*recovery 1 of 3"):
        trainer.fit(vmc)
    assert (trainer.global_step, vmc.n_recoveries, vmc.metrics["recoveries"]) == (110, 1, 1)
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(last_lr)
    assert exact_energy(vmc.model, ISING) == pytest.approx(vmc.reference, rel=0.02)


@pytest.mark.filterwarnings("ignore:The energy blew up")
def test_each_recovery_takes_a_new_path_and_the_limit_ends_the_run_on_good_parameters():
    sabotage = Sabotage({45, 46, 47}, DAMAGE["not finite"])
    vmc = module(optimizer=PrimeSR, max_recoveries=2)
    with pytest.raises(DivergenceError, match="step 48, after 2 recoveries.*step 20"):
        Trainer(max_steps=60, callbacks=sabotage, **QUIET).fit(vmc)
    assert torch.equal(flat(vmc.model), sabotage.history[20])
    retaken = [sabotage.history[step] for step in (21, 46, 47)]
    assert all(1e-4 < (retaken[index] - retaken[index - 1]).norm() < 0.07 for index in range(3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The energy blew up")
def test_a_recovery_after_a_resume_is_bit_identical(tmp_path):
    def fit(steps, checkpoint=None):
        vmc = module()
        trainer = Trainer(max_steps=50, callbacks=[Sabotage({44}, DAMAGE["not finite"]), Stop(steps)], **QUIET)
        trainer.fit(vmc, ckpt_path=checkpoint, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{steps}.ckpt")
        return flat(vmc.model)

    fit(42)
    assert torch.equal(fit(47, tmp_path / "42.ckpt"), fit(47))


def test_one_bad_batch_is_drawn_again_and_costs_no_recovery():
    class Flaky:
        calls = 0

        def local_energy(self, model, samples):
            self.calls += 1
            return ISING.local_energy(model, samples) * (torch.nan if self.calls == 3 else 1)

    vmc = module(optimizer=PrimeSR, max_recoveries=0)
    vmc.hamiltonian = Flaky()
    Trainer(max_steps=3, **QUIET).fit(vmc)
    assert (vmc.hamiltonian.calls, vmc.metrics["redrawn"]) == (4, 1)


@pytest.mark.filterwarnings("ignore:The energy blew up")
def test_a_torch_optimizer_goes_back_to_the_same_state_each_time():
    vmc = module(optimizer=torch.optim.Adam)
    trainer = Trainer(max_steps=48, callbacks=Sabotage({45, 47}, DAMAGE["not finite"]), **QUIET)
    trainer.fit(vmc)
    assert (vmc.n_recoveries, int(trainer.optimizers[0].state[vmc.model.weight]["step"])) == (2, 21)
