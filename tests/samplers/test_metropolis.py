import math
from functools import partial

import pytest
import torch

from tests.helpers import Custom
from torch_prime_sr.samplers import MetropolisSampler

LOG_PSI = torch.tensor([0.0, 0.6, -0.5, 0.3, -0.1], dtype=torch.float64)
TABLE = Custom(lambda _, x: LOG_PSI[x[:, 0]])  # Raises for a site that does not exist.
GAUSSIAN = Custom(lambda _, x: -x.flatten(1).square().sum(1) / 4)
ORIGIN = torch.zeros(4000, 1, dtype=torch.long)


def biased(x, generator):
    """Go right four times in five, and forbid leaving the five sites."""
    right = torch.rand(len(x), generator=generator) < 0.8
    x += torch.where(right, 1, -1)[:, None]
    ratios = torch.where(right, -math.log(4), math.log(4))
    return x, ratios.masked_fill((x[:, 0] < 0) | (x[:, 0] > 4), -math.inf)


def step(x, generator):
    return x + torch.randn(x.shape, generator=generator)


def test_an_asymmetric_proposal_with_its_ratio_samples_the_square_of_psi():
    sampler = MetropolisSampler(ORIGIN, biased, burn_in=300, seed=0)
    shares = torch.cat([sampler.sample(TABLE) for _ in range(20)])[:, 0].bincount() / 80_000
    torch.testing.assert_close(shares.double(), (2 * LOG_PSI).softmax(0), atol=0.012, rtol=0)
    assert 0.1 < sampler.acceptance < 0.9
    assert not ORIGIN.any()


def test_walkers_of_any_shape_take_the_models_precision():
    samples = MetropolisSampler(torch.zeros(3000, 2, 2), step, burn_in=100, seed=0).sample(GAUSSIAN)
    assert (samples.shape, samples.dtype) == ((3000, 2, 2), torch.float64)
    assert samples.var().item() == pytest.approx(1, abs=0.05)


def test_a_move_that_is_always_accepted_does_not_keep_the_parity():
    sampler = MetropolisSampler(ORIGIN, lambda x, _: 1 - x, n_proposals=2, burn_in=0, seed=0)
    assert sampler.sample(Custom(lambda _, x: 0.0 * x[:, 0].double())).double().mean() == pytest.approx(0.5, abs=0.04)
    assert sampler.acceptance == 1


def test_a_saved_state_suits_no_other_shape():
    first = MetropolisSampler(torch.randn(9, 2), step)
    with pytest.raises(ValueError, match="its shape is"):
        MetropolisSampler(torch.zeros(9, 3), step).load_state_dict(first.state_dict())


def test_walkers_are_adopted_only_from_the_same_start():
    make = partial(MetropolisSampler, propose=biased, burn_in=5)
    source = make(ORIGIN)
    source.sample(TABLE)
    assert make(ORIGIN).adopt_walkers(source.state_dict())
    assert not make(ORIGIN + 1).adopt_walkers(source.state_dict())


def test_a_proposal_from_the_global_generator_is_warned_of():
    with pytest.warns(UserWarning, match="generator=generator"):
        MetropolisSampler(torch.zeros(4, 1), lambda x, _: x + torch.randn_like(x), burn_in=0).sample(GAUSSIAN)


@pytest.mark.parametrize(
    ("propose", "message"),
    [
        (lambda x, _: x[:, 0], r"walkers of shape \(4000, 1\), got shape \(4000,\)"),
        (lambda x, _: None, "got NoneType"),
        (lambda x, _: (x, 0.0), "log ratios of shape"),
        (lambda x, _: x + 0.5, "torch.int64 cannot hold"),
        (lambda x, _: (x + 1, torch.full((len(x),), math.nan)), "NaN"),
    ],
)
def test_a_bad_proposal_is_named(propose, message):
    with pytest.raises(ValueError, match=message):
        MetropolisSampler(ORIGIN, propose).sample(TABLE)


def test_walkers_that_never_find_the_support_are_refused():
    model = Custom(lambda _, x: (x[:, 0] - 50).clamp(min=0).log())
    with pytest.raises(ValueError, match="8 of 8 walkers stand where"):
        MetropolisSampler(torch.zeros(8, 1), step, burn_in=5).sample(model)
