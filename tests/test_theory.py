"""The claims of the theory scripts in benchmarks/, at small sizes."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

from torch_prime_sr.samplers import DirectSampler, FullSum, SpinSampler


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parent.parent / "benchmarks")
    return importlib.import_module


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Gaussian", "Phase"])
def test_the_kernel_part_follows_the_step_sizes_at_momentum_one_and_is_bounded_below_it(script, name):
    module = script("counterexamples")
    total, distance = module.kernel_drift(getattr(module, name), 1.0, 60)
    speed = float(distance[0] / total[0])
    assert speed > 0.01
    torch.testing.assert_close(distance, speed * total)
    _, distance = module.kernel_drift(getattr(module, name), 0.8, 60)
    assert float(distance[-1]) == pytest.approx(speed * 0.02 * 0.8 / (1 - 0.8), rel=0.01)


@pytest.mark.slow
def test_the_full_gradient_keeps_falling_and_the_sampled_one_stops_at_the_fitted_floor(script):
    module, ring = script("gradient_floor"), script("ising_ring").ring(4)
    # One hidden unit cannot hold the ground state, so the noise never dies away.
    sizes, settings = (50, 200, 1000), {"momentum": 0.9, "steps": 400, "alpha": 0.25}
    floors = np.array([module.smallest_gradients(ring, n, **settings)[-1] for n in sizes])
    full = module.smallest_gradients(ring, None, **settings)
    assert full[-1] < full[-2] < floors[-1] / 2
    assert floors[-1] < floors[0] / 2
    np.testing.assert_allclose(np.log(module.fit(sizes, floors)[2]), np.log(floors), atol=np.log(2.5))


@pytest.mark.slow
def test_only_the_left_overlap_shows_how_well_the_samples_resolve_the_subspace(script):
    module, ring = script("overlaps"), script("ising_ring").ring(6)
    samplers = DirectSampler(ring, 40, seed=0), DirectSampler(ring, 600, seed=0), SpinSampler(ring, 600, n_proposals=1)
    few, many, sluggish = (module.signals(ring, sampler, 12) for sampler in samplers)
    assert many["dimension"] == pytest.approx(module.signals(ring, FullSum(ring), 12)["dimension"], rel=0.15)
    assert many["left"] > few["left"] > few["unrelated left"]
    assert many["right"] == pytest.approx(many["unrelated right"], rel=0.15)
    assert many["right"] < few["right"]
    assert sluggish["right"] > 2 * many["right"]
