import pickle

import numpy as np
import pytest
import scipy.signal
import torch

from torch_prime_sr import Estimate
from torch_prime_sr._estimates.tally import Tally


def chain_estimate(values, weights=None):
    return Tally(values.shape[1], "equal" if weights is None else "importance").add(values.double(), weights).estimate()


def autoregressive(generator, n_chains, length, correlation):
    """Stationary chains of mean 0 and variance 1, whose τ is (1 + ρ) / (1 − ρ)."""
    noise = generator.standard_normal((n_chains, length))
    noise[:, 1:] *= np.sqrt(1 - correlation**2)
    return torch.from_numpy(scipy.signal.lfilter([1], [1, -correlation], noise))


@pytest.mark.slow
@pytest.mark.parametrize(("n_chains", "length"), [(200, 1), (200, 10), (64, 100), (8, 500), (1, 4000)])
@pytest.mark.parametrize("correlation", [0.0, 0.85])
def test_error_bars_cover_the_truth_at_their_nominal_rate(n_chains, length, correlation):
    generator = np.random.default_rng(0)
    estimates = [chain_estimate(autoregressive(generator, n_chains, length, correlation)) for _ in range(500)]
    scores = np.array([abs(each.mean) / each.error for each in estimates])
    # Three binomial standard deviations on either side.
    assert np.mean(scores < 1) == pytest.approx(0.683, abs=0.063)
    assert np.mean(scores < 2) == pytest.approx(0.954, abs=0.029)


@pytest.mark.parametrize(("n_chains", "length"), [(1000, 400), (4, 100_000)])
def test_autocorrelation_time_and_variance(n_chains, length):
    estimate = chain_estimate(autoregressive(np.random.default_rng(1), n_chains, length, 0.8))
    assert estimate.tau == pytest.approx(9, rel=0.12)
    assert estimate.variance == pytest.approx(1, rel=0.03)
    assert estimate.r_hat < 1.03


def test_r_hat_sees_chains_that_disagree_or_drift():
    noise = torch.randn(8, 200, dtype=torch.float64)
    assert chain_estimate(noise + torch.arange(8)[:, None]).r_hat > 2
    assert chain_estimate(noise + torch.linspace(0, 5, 200)).r_hat > 1.3


def test_digits_follow_the_error():
    assert str(Estimate(-1.23456789, 0.00123, 1, 1, 1)).startswith("-1.2346 ± 0.0012 ")
    assert str(chain_estimate(torch.full((4, 5), 0.5))).startswith("0.5000000000 ± 0.0000000000")


def test_an_array_has_the_estimates_of_its_components_in_memory_that_does_not_grow():
    values, sizes = 1e6 + torch.randn(40, 60, 2, 3, dtype=torch.float64), []
    tally = Tally(60)
    for batch in values.split(1, dim=1):
        sizes.append(len(pickle.dumps(tally.add(batch))))
    assert max(sizes) < sizes[0] + 100
    found = tally.estimate()
    torch.testing.assert_close(found.mean, values.mean((0, 1)))
    torch.testing.assert_close(found.variance, values.var((0, 1)))
    torch.testing.assert_close(found.error, values.mean(1).std(0) / 40**0.5)
