import numpy as np
import pytest
import torch

from torch_prime_sr._lattices import groups
from torch_prime_sr._lattices.crystal import Crystal
from torch_prime_sr._lattices.sectors import distinct_wavevectors, sectors_at

CRYSTALS = [
    Crystal("chain", (2,), True),
    Crystal("chain", (6,), True),
    Crystal("square", (3, 3), True),
    Crystal("square", (2, 2), True),
    Crystal("square", (3, 3), False),
    Crystal("triangular", (3, 3), True),
    Crystal("honeycomb", (2, 2), True),
    Crystal("kagome", (1, 2), True),
    Crystal("cubic", (2, 2, 2), False),
]


def projector(sector, n_sites):
    bits = np.arange(2**n_sites)[:, None] >> np.arange(n_sites) & 1
    total = np.zeros((len(bits), len(bits)), complex)
    for row, character in zip(sector.symmetries.numpy(), sector.characters.numpy(), strict=True):
        total[np.arange(len(bits)), bits[:, row] @ 2 ** np.arange(n_sites)] += character.conjugate()
    return total / len(sector.characters), bits


@pytest.mark.parametrize("crystal", CRYSTALS, ids=str)
def test_the_sectors_and_their_images_span_all_states(crystal):
    covered = 0
    for vector in distinct_wavevectors(crystal):
        for sector in sectors_at(crystal, vector):
            matrix, bits = projector(sector, crystal.n_sites)
            covered = covered + matrix
            for magnetization in range(crystal.n_sites % 2, crystal.n_sites + 1, 2):
                trace = matrix.diagonal()[crystal.n_sites - 2 * bits.sum(1) == magnetization].sum().real
                assert groups.is_empty(sector.symmetries, sector.characters, None, magnetization) == (trace < 0.5)
            for parity in (1, -1):
                trace = (matrix + parity * matrix[::-1]).trace().real / 2
                assert groups.is_empty(sector.symmetries, sector.characters, parity, None) == (trace < 0.5)
    orders = [bits[:, row] @ 2 ** np.arange(crystal.n_sites) for row in crystal.point_group().numpy()]
    assert np.linalg.eigvalsh(sum(covered[np.ix_(order, order)] for order in orders))[0] > 1e-6


def test_the_numbers_of_the_representations_stay_as_stored_configs_have_them():
    def named(kind, side, wavevector):
        return [
            ", ".join(each.operations)
            for each in sectors_at(Crystal(kind, (side,) * len(wavevector), True), wavevector)
        ]

    assert named("chain", 6, [torch.pi]) == ["x → -x: +1", "x → -x: -1"]
    assert named("square", 4, [0, 0]) == [
        "rotation by 90°: +1, mirror line at 0°: +1",
        "rotation by 90°: +1, mirror line at 0°: -1",
        "rotation by 90°: -1, mirror line at 0°: +1",
        "rotation by 90°: -1, mirror line at 0°: -1",
        "rotation by 90°: exp(0.5πi)",
    ]
    assert named("triangular", 4, [0, 0])[4:] == ["rotation by 60°: exp(0.333πi)", "rotation by 60°: exp(0.667πi)"]
