"""Weights that are counts of merged samples are samples."""

import copy
import statistics

import pytest
import torch

from tests.helpers import Merged, exact_energy, random_rbm, train
from torch_prime_sr import Lattice, MinSR, PrimeSR, estimate_energy
from torch_prime_sr._wavefunctions.samples import _count_samples as count_samples
from torch_prime_sr.hamiltonians import TransverseFieldIsing
from torch_prime_sr.samplers import DirectSampler, FullSum, SpinSampler

ISING = TransverseFieldIsing(Lattice.chain(6))
DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.int64])


@pytest.mark.parametrize("counts", [[1, 0, 5, 2], [7, 300, 11], [1] * 900 + [2], [3, 5] * 500])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_counts_are_recognised(counts, dtype):
    weights = torch.tensor(counts, dtype=dtype)
    assert (
        count_samples(weights / weights.sum()) == count_samples(weights) == count_samples(weights.long()) == sum(counts)
    )


@pytest.mark.parametrize("scale", [0.01, 0.3, 3])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_full_sum_is_not_taken_for_counts(scale, dtype):
    sampler = FullSum(ISING)
    sampler.sample(random_rbm(6, scale=scale, dtype=dtype))
    assert count_samples(sampler.weights) is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("inner", "dtype", "n_batches"),
    [
        (lambda seed: DirectSampler(ISING, 100, seed=seed), torch.float64, 1),
        (lambda seed: DirectSampler(ISING, 100, seed=seed), torch.int64, 8),
        (lambda seed: SpinSampler(ISING, 100, n_proposals=3, seed=seed), torch.float32, 50),
    ],
)
def test_the_error_bar_is_the_scatter(inner, dtype, n_batches):
    model = random_rbm(6, scale=0.15)
    found = [estimate_energy(model, ISING, Merged(inner(seed), dtype), n_batches) for seed in range(30)]
    exact = estimate_energy(model, ISING, FullSum(ISING))
    assert 0.6 < statistics.fmean(((each.mean - exact.mean) / each.error) ** 2 for each in found) ** 0.5 < 1.4
    assert statistics.fmean(each.variance for each in found) == pytest.approx(exact.variance, rel=0.15)


def test_a_uniform_full_sum_and_a_users_own_stay_exact():
    class Own:
        def sample(self, model):
            states = ISING.basis_states()
            self.weights = (2 * model(states)).detach().exp()
            return states

    for model, sampler in ((random_rbm(6, scale=0), FullSum(ISING)), (random_rbm(6), Own())):
        found = estimate_energy(model, ISING, sampler)
        assert (found.mean, found.error) == (pytest.approx(exact_energy(model, ISING)), 0)


@pytest.mark.slow
@DTYPES
def test_the_momentum_adapts_as_for_the_samples_before_merging(dtype):
    model, sampler = random_rbm(6, scale=0.1), DirectSampler(ISING, 100, seed=0)
    merged, plain = (PrimeSR(model.parameters(), lr=0.0) for _ in range(2))
    twin, momenta = Merged(copy.deepcopy(sampler), dtype), []
    for _ in range(20):
        train(model, ISING, twin, merged, 1)
        train(model, ISING, sampler, plain, 1)
        assert merged.diagnostics.overlap is not None
        momenta.append((merged.diagnostics.momentum, plain.diagnostics.momentum))
    assert len({each for each, _ in momenta}) == 20
    # The overlap of two independent batches scatters about the value that merged ones are given.
    torch.testing.assert_close(*torch.tensor(momenta).T, atol=0.03, rtol=0)
    torch.testing.assert_close(*torch.tensor(momenta).mean(0), atol=0.004, rtol=0)


def test_counts_give_the_step_of_the_repeated_samples_with_their_clipping():
    counts, rows, energies = torch.randint(2, 9, (30,)), torch.randn(30, 4).double(), torch.randn(30).double()
    counts[0], energies[0] = 1, 1e3
    merged, repeated = (torch.zeros(4, dtype=torch.float64, requires_grad=True) for _ in range(2))
    options = {"damping": 1e-12, "norm_constraint": None}
    MinSR([merged], **options).step(jacobian=rows, local_energies=energies, weights=counts)
    picks = torch.repeat_interleave(counts)
    MinSR([repeated], **options).step(jacobian=rows[picks], local_energies=energies[picks])
    torch.testing.assert_close(merged, repeated)
