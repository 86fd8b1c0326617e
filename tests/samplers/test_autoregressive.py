import runpy
from pathlib import Path

import pytest

from tests.helpers import exact_energy, random_rbm, randomised, train
from tests.samplers.test_spin import ISING
from torch_prime_sr import PrimeSR, cooldown_schedule, estimate_energy
from torch_prime_sr.samplers import AutoregressiveSampler

Autoregressive = runpy.run_path(str(Path(__file__).parents[2] / "examples/autoregressive.py"))["Autoregressive"]


def random_model(kind=Autoregressive, n_sites=5, scale=0.4):
    return randomised(kind(n_sites, 8).double(), scale)


def test_equal_draws_are_merged():
    samples = AutoregressiveSampler(8000, seed=0).draw(random_model())
    assert len(samples) == len(samples.configurations.unique(dim=0)) <= 32
    assert samples.weights.sum() == 8000


def test_it_trains_and_gets_an_honest_error_bar():
    model, sampler = Autoregressive(5, 12).double(), AutoregressiveSampler(2000, seed=0)
    optimizer = PrimeSR(model.parameters(), lr="auto")
    train(model, ISING, sampler, optimizer, 50, cooldown_schedule(optimizer, 50))
    estimate = estimate_energy(model, ISING, sampler, 10)
    assert abs(estimate.mean - exact_energy(model, ISING)) < 4 * estimate.error
    assert estimate.mean == pytest.approx(ISING.ground_state_energy(), rel=5e-3)


@pytest.mark.parametrize(
    ("n_sites", "scale", "n_samples"), [(12, 0.4, 3000), (12, 1.5, 3000), (30, 0.8, 500), (3, 30, 9)]
)
def test_a_right_model_gets_no_warning_and_at_least_two_rows(n_sites, scale, n_samples):
    for _ in range(3):
        assert len(AutoregressiveSampler(n_samples).sample(random_model(n_sites=n_sites, scale=scale))) >= 2


def test_faults_of_the_model_are_named():
    class NotHalved(Autoregressive):
        def forward(self, spins):
            return 2 * super().forward(spins)

    class OwnStream(Autoregressive):
        def sample(self, n, generator):
            return super().sample(n, None)

    with pytest.warns(UserWarning, match="do not follow"):
        AutoregressiveSampler(2000).sample(random_model(NotHalved))
    with pytest.warns(UserWarning, match="global generator"):
        AutoregressiveSampler(20).sample(random_model(OwnStream))
    with pytest.raises(TypeError, match=r"sample\(n, generator\)"):
        AutoregressiveSampler(20).sample(random_rbm(5))
