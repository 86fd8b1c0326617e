"""What each rank does under torchrun. It checks itself against one process that has the whole batch."""

import copy
import io
import sys
import warnings
from contextlib import nullcontext
from functools import partial

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch import Trainer
from torch import nn

from tests.helpers import (
    Opaque,
    exact_energy,
    exact_gradient,
    flat,
    random_backflow,
    random_electrons,
    random_rbm,
    random_spins,
    small_ferminet,
    train,
)
from tests.samplers.test_autoregressive import random_model
from tests.samplers.test_fermion import HUBBARD, KITE
from tests.training.test_vmc import Stop
from torch_prime_sr import (
    SPRING,
    Lattice,
    Molecule,
    NonFiniteError,
    PrimeSR,
    cooldown_schedule,
    estimate_energy,
    gfmc,
    log_derivatives,
    memory_budget,
)
from torch_prime_sr.hamiltonians import Orthogonal, TransverseFieldIsing
from torch_prime_sr.models import Symmetrized
from torch_prime_sr.observables import Magnetization, SpinCorrelation
from torch_prime_sr.samplers import AutoregressiveSampler, FermionSampler, FullSum, LatticeSampler, SpinSampler
from torch_prime_sr.training import VMC

ISING = TransverseFieldIsing(Lattice.chain(6))
LITHIUM = Molecule.named("Li")
MODELS = {
    "sample space": (lambda: random_rbm(8, 4), lambda: random_spins(37, 8)),
    "parameter space": (lambda: random_rbm(4, 1), lambda: random_spins(61, 4)),
    "complex": (lambda: random_rbm(6, dtype=torch.complex128), lambda: random_spins(23, 6)),
    "complex parameter space": (lambda: random_rbm(3, 1, dtype=torch.complex128), lambda: random_spins(23, 3)),
    "positions": (lambda: small_ferminet(LITHIUM, width=24), lambda: random_electrons(19, LITHIUM)),
}


def many_positions():
    """Return a model whose first layer keeps its factors, and forms panels of columns for the Gram matrix."""
    return nn.Sequential(nn.Linear(48, 48), nn.Tanh(), nn.Flatten(), nn.Linear(288, 1), nn.Flatten(0)).double()


def assert_same_on_all_ranks(values):
    everyone = [torch.empty_like(values) for _ in range(dist.get_world_size())]
    dist.all_gather(everyone, values)
    assert all(torch.equal(each, values) for each in everyone)


def shard(values, even):
    if even:
        return values.tensor_split(dist.get_world_size())[dist.get_rank()]
    return values.tensor_split([1, 6][: dist.get_world_size() - 1])[dist.get_rank()]


def check_update(make_model, make_samples, form, make, even):
    torch.manual_seed(dist.get_rank())
    model = make_model()
    shared = make(model.parameters(), process_group=dist.group.WORLD)
    twin = copy.deepcopy(model)
    alone = make(twin.parameters())
    torch.manual_seed(0)
    for step in range(3):
        x = make_samples()
        energies, weights = (
            torch.randn(len(x), dtype=next(model.parameters()).dtype),
            torch.rand(len(x)) if form == "weighted" else None,
        )
        if step == 1:
            energies[0] = x[-1].view(-1)[0] = float("nan")
        tight = form == "recomputed" or (form == "unlike" and dist.get_rank() == 1)
        with memory_budget(20_000) if tight else nullcontext():
            jacobian = log_derivatives(Opaque(model) if tight else model, shard(x, even))
        with memory_budget(400_000):
            shared.step(
                jacobian=jacobian.dense() if form == "dense" else jacobian,
                local_energies=shard(energies, even),
                weights=None if weights is None else shard(weights, even),
            )
        alone.step(jacobian=log_derivatives(twin, x), local_energies=energies, weights=weights)
        torch.testing.assert_close(flat(model), flat(twin), atol=1e-9, rtol=0)
        assert shared.diagnostics.n_dropped == (2 if step == 1 else 0)
        assert_same_on_all_ranks(flat(model))

    torch.save(shared.state_dict(), io.BytesIO())
    shared.load_state_dict(alone.state_dict())
    energies = shard(torch.randn(len(x)), True) * (float("nan") if dist.get_rank() == 1 else 1)
    with pytest.raises(NonFiniteError):
        shared.step(jacobian=log_derivatives(model, shard(x, True)), local_energies=energies)


def check_auto(kind):
    make_model, make_samples = MODELS[kind]
    torch.manual_seed(0)
    model, target = make_model(), make_model()
    twin = copy.deepcopy(model)
    shared = PrimeSR(model.parameters(), lr="auto", process_group=dist.group.WORLD)
    alone = PrimeSR(twin.parameters(), lr="auto")

    def batch(model, x):
        return {"jacobian": log_derivatives(model, x), "local_energies": lambda: model(x) - target(x)}

    for _ in range(3):
        x = make_samples()
        shared.step(**batch(model, shard(x, False)))
        alone.step(**batch(twin, x))
        torch.testing.assert_close(flat(model), flat(twin), atol=1e-8, rtol=0)
        assert_same_on_all_ranks(flat(model))

    before, data, calls = flat(model), batch(model, shard(x, True)), []

    def fails_on_one_rank():
        calls.append(1)
        return data["local_energies"]() * (1 / 0 if len(calls) == 2 and dist.get_rank() == 1 else 1)

    with pytest.raises(ZeroDivisionError if dist.get_rank() == 1 else RuntimeError, match="division"):
        shared.step(jacobian=data["jacobian"], local_energies=fails_on_one_rank)
    assert torch.equal(flat(model), before)


def check_samplers():
    torch.manual_seed(0)
    model, group = random_rbm(6, scale=0.1), dist.group.WORLD
    sampler = SpinSampler(ISING, 101, seed=0, process_group=group)
    mine = sampler.sample(model)
    state = sampler.state_dict()
    assert len(state["walkers"]) == 101 > len(mine)
    assert len({stream.numpy().tobytes() for stream in state["streams"]}) == dist.get_world_size()
    estimate = estimate_energy(model, ISING, sampler, 30)
    assert abs(estimate.mean - exact_energy(model, ISING)) < 4 * estimate.error
    assert_same_on_all_ranks(torch.tensor([estimate.mean]))

    twin = copy.deepcopy(model)
    train(model, ISING, FullSum(ISING, process_group=group), PrimeSR(model.parameters(), process_group=group), 3)
    train(twin, ISING, FullSum(ISING), PrimeSR(twin.parameters()), 3)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-9, rtol=0)


def check_hard_lattices():
    torch.manual_seed(0)
    group, ring = dist.group.WORLD, TransverseFieldIsing(Lattice.chain(5))
    for model, hamiltonian, sampler in [
        (random_backflow(KITE, 2, 1), HUBBARD, FermionSampler(HUBBARD, 61, burn_in=60, seed=0, process_group=group)),
        (random_rbm(6), ISING, LatticeSampler(ISING, 61, power="auto", seed=0, process_group=group)),
        (random_model(), ring, AutoregressiveSampler(200, seed=0, process_group=group)),
        (
            Symmetrized(random_rbm(6), ISING.lattice, wavevector=torch.pi),
            ISING,
            SpinSampler(ISING, 61, seed=0, process_group=group),
        ),
    ]:
        train(model, hamiltonian, sampler, PrimeSR(model.parameters(), "auto", process_group=group), 2)
        assert_same_on_all_ranks(flat(model))
        estimate = estimate_energy(model, hamiltonian, sampler, 10)
        assert abs(estimate.mean - exact_energy(model, hamiltonian)) < 4 * estimate.error


def check_excited():
    def trained(group):
        torch.manual_seed(0)
        model = random_rbm(6, dtype=torch.complex128)
        penalised = Orthogonal(ISING, [(random_rbm(6), FullSum(ISING))], process_group=group)
        optimizer = PrimeSR(model.parameters(), "auto", process_group=group)
        train(model, penalised, FullSum(ISING, process_group=group), optimizer, 3)
        return flat(model), penalised.penalty

    torch.testing.assert_close(trained(dist.group.WORLD), trained(None))


def check_gfmc():
    torch.manual_seed(0)
    wanted = {"zz": SpinCorrelation(ISING, 0, 1, "z"), "x": Magnetization(ISING, "x")}
    model, sampler = random_rbm(6, scale=0.1), SpinSampler(ISING, 61, seed=0, process_group=dist.group.WORLD)
    torch.manual_seed(dist.get_rank())
    result = gfmc(model, ISING, sampler, n_jumps=40_000, observables=wanted)
    assert_same_on_all_ranks(torch.tensor([result.mean, *(found.mean for found in result.observables.values())]))
    assert abs(result.mean - ISING.ground_state_energy()) < 4 * result.error
    assert (result.kind, result.observables.keys()) == ("exact", wanted.keys())


def check_lightning(folder):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    together = quiet | {"devices": dist.get_world_size(), "strategy": "ddp"}

    def fit(steps, checkpoint=None):
        torch.manual_seed(0)
        module = VMC(random_rbm(6, scale=0.1), ISING, SpinSampler(ISING, 31, seed=0))
        trainer = Trainer(max_steps=4, callbacks=Stop(steps), **together)
        trainer.fit(module, ckpt_path=checkpoint, weights_only=True)
        trainer.save_checkpoint(f"{folder}/{steps}.ckpt")
        return flat(module.model)

    whole = fit(4)
    fit(2)
    assert torch.equal(fit(4, f"{folder}/2.ckpt"), whole)
    assert_same_on_all_ranks(whole)
    torch.manual_seed(0)
    model, group = random_rbm(6, scale=0.1), dist.group.WORLD
    optimizer = PrimeSR(model.parameters(), lr="auto", process_group=group)
    train(
        model, ISING, SpinSampler(ISING, 31, seed=0, process_group=group), optimizer, 4, cooldown_schedule(optimizer, 4)
    )
    assert torch.equal(flat(model), whole)

    expected = flat(model) - 0.1 * exact_gradient(model, ISING)
    Trainer(max_steps=1, **together).fit(VMC(model, ISING, FullSum(ISING), partial(torch.optim.SGD, lr=0.1)))
    torch.testing.assert_close(flat(model), expected)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Left 2 of")
    warnings.filterwarnings("ignore", "The model's symmetry")
    dist.init_process_group("gloo")
    for kind in MODELS:
        for index, form in enumerate(["factored", "dense", "weighted", "recomputed", "unlike"]):
            check_update(*MODELS[kind], form, PrimeSR, even=bool(index % 2))
        check_update(*MODELS[kind], "dense", partial(SPRING, momentum=0.7), even=False)
        check_auto(kind)
    check_update(many_positions, lambda: torch.randn(19, 6, 48).double(), "weighted", PrimeSR, even=False)
    check_samplers()
    check_hard_lattices()
    check_excited()
    check_gfmc()
    check_lightning(sys.argv[1])
    dist.destroy_process_group()
