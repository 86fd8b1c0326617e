"""What every sampler promises."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch

from tests.helpers import Opaque, random_backflow, random_rbm, small_ferminet
from tests.samplers.test_autoregressive import random_model
from tests.samplers.test_spin import DISCONNECTED, HEISENBERG, ISING, p_value
from torch_prime_sr import Lattice, Molecule, PrimeSR, Samples, log_derivatives
from torch_prime_sr.hamiltonians import ElectronicHamiltonian, FermionHamiltonian, Hubbard
from torch_prime_sr.samplers import (
    AutoregressiveSampler,
    DirectSampler,
    ElectronSampler,
    FermionSampler,
    FullSum,
    MetropolisSampler,
    SpinSampler,
)

KITE = Lattice(4, [(0, 1), (1, 2), (0, 2), (2, 3)])
HUBBARD = Hubbard(KITE, 4.0, 2, 1)
ONE_BOND = FermionHamiltonian(6, [(-1.0, "+-", (0, 1)), (-1.0, "+-", (1, 0))], 2)
HELIUM = ElectronicHamiltonian(Molecule.named("He"))


def flip_one(walkers, generator):
    sites = torch.randint(walkers.shape[1], (len(walkers), 1), generator=generator)
    return walkers.scatter(1, sites, -walkers.gather(1, sites))


def by_hand(hamiltonian, n_walkers, seed):
    return MetropolisSampler(torch.ones(n_walkers, hamiltonian.n_sites), flip_one, burn_in=100, seed=seed)


def rbm(hamiltonian):
    return random_rbm(hamiltonian.space.n_modes, alpha=1, scale=0.25)


# Each is a Hamiltonian, a function from it to a model, a function of it, a size and a seed, and the kind of weights.
LATTICES = {
    "flips": (ISING, rbm, SpinSampler, "equal"),
    "plain flips": (ISING, lambda each: Opaque(rbm(each)), SpinSampler, "equal"),
    "exchanges": (HEISENBERG, rbm, SpinSampler, "equal"),
    "plain exchanges": (HEISENBERG, lambda each: Opaque(rbm(each)), SpinSampler, "equal"),
    "disconnected spins": (DISCONNECTED, rbm, SpinSampler, "equal"),
    "direct": (HEISENBERG, rbm, DirectSampler, "equal"),
    "fermions": (HUBBARD, lambda _: random_backflow(KITE, 2, 1), FermionSampler, "equal"),
    "direct fermions": (HUBBARD, lambda _: random_backflow(KITE, 2, 1), DirectSampler, "equal"),
    "disconnected fermions": (ONE_BOND, lambda _: random_rbm(6, 1, dtype=torch.complex128), FermionSampler, "equal"),
    "metropolis": (ISING, rbm, by_hand, "equal"),
    "autoregressive": (ISING, lambda _: random_model(), lambda _, n, seed: AutoregressiveSampler(n, seed), "counts"),
}
RANDOM = LATTICES | {
    "electrons": (HELIUM, lambda each: small_ferminet(each.molecule), partial(ElectronSampler, burn_in=20), "equal")
}
ALL = RANDOM | {"full sum": (HEISENBERG, rbm, lambda each, n, seed: FullSum(each), "exact")}


def cases(table):
    return pytest.mark.parametrize(("hamiltonian", "make_model", "make", "kind"), table.values(), ids=table)


@cases(LATTICES)
def test_samples_pass_a_chi_square_test(hamiltonian, make_model, make, kind):
    model, other = make_model(hamiltonian), make_model(hamiltonian)
    samples = make(hamiltonian, 6000, seed=1).draw(model)
    rows = samples.configurations.repeat_interleave(samples.weights.long() if kind == "counts" else 1, dim=0)
    assert p_value(rows, model, hamiltonian) > 1e-3
    assert p_value(rows, other, hamiltonian) < 1e-6


@cases(ALL)
def test_a_loop_that_never_mentions_weights_takes_the_step_of_one_that_passes_them(hamiltonian, make_model, make, kind):
    models = [model := make_model(hamiltonian), copy.deepcopy(model)]
    samplers = [make(hamiltonian, 30, seed=0) for _ in models]
    optimizers = [PrimeSR(each.parameters(), lr="auto") for each in models]
    for _ in range(3):
        samples = samplers[0].draw(models[0])
        energies = partial(hamiltonian.local_energy, models[0], samples)
        optimizers[0].step(jacobian=log_derivatives(models[0], samples), local_energies=energies)
        x = samplers[1].sample(models[1])
        energies = partial(hamiltonian.local_energy, models[1], x)
        optimizers[1].step(jacobian=log_derivatives(models[1], x), local_energies=energies, weights=samplers[1].weights)
    assert isinstance(samples, Samples)
    assert samples.kind == kind
    torch.testing.assert_close(*(list(each.parameters()) for each in models), rtol=0, atol=0)


@cases(RANDOM)
@pytest.mark.parametrize("n_before", [0, 2])
def test_saved_state_continues_the_same_stream(hamiltonian, make_model, make, kind, n_before):
    model, sampler, twin = make_model(hamiltonian), make(hamiltonian, 20, seed=1), make(hamiltonian, 20, seed=2)
    before, file = torch.get_rng_state(), io.BytesIO()
    for _ in range(n_before):
        sampler.draw(model)
    assert not torch.equal(twin.sample(model), make(hamiltonian, 20, seed=1).sample(model))
    torch.save(sampler.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    pickled, expected = pickle.loads(pickle.dumps(sampler)), sampler.sample(model)
    assert torch.equal(twin.sample(model), expected)
    assert torch.equal(pickled.sample(model), expected)
    assert torch.equal(before, torch.get_rng_state())
    with pytest.raises(ValueError, match="another sampler"):
        make(hamiltonian, 21, seed=1).load_state_dict(sampler.state_dict())


@cases(ALL)
def test_a_batch_is_the_callers_to_change(hamiltonian, make_model, make, kind):
    model, (sampler, twin) = make_model(hamiltonian), (make(hamiltonian, 20, seed=1) for _ in range(2))
    sampler.draw(model).configurations.zero_()
    twin.draw(model)
    assert torch.equal(sampler.sample(model), twin.sample(model))
