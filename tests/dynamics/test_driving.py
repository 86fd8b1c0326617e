"""Hamiltonians that change in time, against integration of the Schrödinger equation and closed forms."""

import math
from itertools import count

import numpy as np
import pytest
import torch

from tests.dynamics.test_evolve import Table
from torch_prime_sr.dynamics import evolve
from torch_prime_sr.observables import VScore
from torch_prime_sr.operators import sx, sz
from torch_prime_sr.samplers import DirectSampler, FullSum
from torch_prime_sr.spaces import Spins

SPACE = Spins(1)
ALONG_X, ALONG_Z = sx(SPACE, 0), sz(SPACE, 0)


class Wrapped:
    """A user's own Hamiltonian, whose terms cannot be seen."""

    def __init__(self, operator):
        self.local_energy = operator.local_values


def along_x():
    model = Table(SPACE)
    model.values.data.fill_(1)
    return model


def turned_by(field, wrap=lambda operator: operator, **options):
    """A spin at rest along x turns about z by the integral of the field. Return ⟨σˣ⟩ at the end."""
    wanted = {"x": 2 * ALONG_X}
    found = evolve(
        along_x(), lambda t: wrap(field(t) * ALONG_Z), FullSum(ALONG_X), [0, 10], observables=wanted, **options
    )
    assert found.trusted_until == 10
    return float(found.observables["x"].mean[-1])


def gaussian(centre, width):
    return lambda t: math.exp(-(((t - centre) / width) ** 2) / 2) / (width * math.sqrt(math.tau))


def box(start, width):
    return lambda t: (start <= t < start + width) / width


@pytest.mark.parametrize(
    "field", [gaussian(6.3, 0.2), gaussian(1.234, 0.004), box(8.8, 0.1)], ids=["wide", "thin", "box"]
)
def test_a_pulse_between_the_measurements_acts(field):
    assert turned_by(field) == pytest.approx(math.cos(1), abs=0.01)


@pytest.mark.slow
def test_it_acts_through_a_users_own_hamiltonian():
    assert turned_by(gaussian(6.3, 0.2), Wrapped) == pytest.approx(math.cos(1), abs=0.01)


@pytest.mark.slow
def test_a_pulse_between_the_looks_needs_break_points():
    field = box(3.0003, 1e-6)
    assert turned_by(field) == pytest.approx(1)
    assert turned_by(field, break_points=[3.0003, 3.0003 + 1e-6]) == pytest.approx(math.cos(1), abs=2e-3)


def test_the_stretch_between_two_break_points_is_looked_at_closely():
    assert turned_by(gaussian(3.303, 1e-4), break_points=[3.301, 3.309]) == pytest.approx(math.cos(1), abs=0.01)


@pytest.mark.slow
def test_a_drive_with_the_period_of_the_grid_is_not_taken_for_a_constant():
    assert turned_by(lambda t: 0.1 * math.cos(200 * math.pi * t) * (t < 1)) == pytest.approx(1, abs=1e-3)


@pytest.mark.filterwarnings("ignore:The walkers are not")
def test_the_noise_of_a_pulses_work_is_not_taken_for_drift():
    sampler, field = DirectSampler(ALONG_X, 200, seed=0), box(0.3, 0.1)
    found = evolve(
        along_x(), lambda t: field(t) * ALONG_Z - 0.01 * ALONG_X, sampler, [1], break_points=[0.3, 0.4], n_batches=20
    )
    assert (found.trusted_until, abs(float(found.energy_drift[-1])) > 0.01) == (1, True)


@pytest.mark.slow
def test_no_step_is_longer_than_max_step(monkeypatch):
    sampler, draws = FullSum(ALONG_X), count()
    monkeypatch.setattr(sampler, "draw", lambda model, draw=sampler.draw: (next(draws), draw(model))[1])
    evolve(along_x(), ALONG_X, sampler, [1], max_step=0.04)
    assert 25 <= next(draws) < 40


def test_the_v_score_is_that_of_the_hamiltonian_at_each_time():
    wanted = {"v": VScore(ALONG_X)}
    found = evolve(along_x(), lambda t: ALONG_X + t * ALONG_Z, FullSum(ALONG_X), [0.5], observables=wanted)
    # The square of this Hamiltonian is a number.
    square = found.energy.mean**2
    np.testing.assert_allclose(found.observables["v"].mean, (1.25 / 4 - square) / square)


def test_an_observable_that_fails_later_leaves_the_others():
    class Brittle:
        calls = count()

        def local_values(self, model, samples):
            return torch.full((len(samples),), 1 / (1 - next(self.calls)))

    wanted = {"energy of the evolution": Brittle(), "x": ALONG_X}
    with pytest.warns(UserWarning, match="energy of the evolution is left out, since it failed: division by zero"):
        found = evolve(along_x(), ALONG_X, FullSum(ALONG_X), [0, 1, 2], observables=wanted)
    np.testing.assert_allclose(found.observables["energy of the evolution"].mean, [1, math.nan, -1])
    np.testing.assert_allclose(found.observables["x"].mean, 0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": range(10**12)}, "at most 1,000,000"),
        ({"max_step": 1e-12}, "Give break_points"),
        ({"max_step": 0}, "must be positive"),
        ({"break_points": [math.nan]}, "finite"),
        ({"break_points": 0.5}, "list of numbers"),
    ],
)
def test_bad_times_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evolve(along_x(), ALONG_X, FullSum(ALONG_X), **{"times": [1]} | options)
