from itertools import product

import numpy as np
import pytest
import torch

from torch_prime_sr import Lattice
from torch_prime_sr.hamiltonians import Heisenberg, Hubbard
from torch_prime_sr.spaces import Fermions, Spins

# Each with its values in order, and the rule that its states keep.
SPACES = [
    (Spins(4), (1, -1), lambda x: True),
    (Spins(5, magnetization=-1), (1, -1), lambda x: sum(x) == -1),
    (Spins(4, 1, 2), (2, 0, -2), lambda x: sum(x) == 2),
    (Spins(3, 1.5), (3, 1, -1, -3), lambda x: True),
    (Fermions(3, 2, 1), (0, 1), lambda x: (sum(x[:3]), sum(x[3:])) == (2, 1)),
    (Fermions(5, 0, None), (0, 1), lambda x: sum(x) == 0),
]


@pytest.mark.parametrize(("space", "values", "rule"), SPACES, ids=[repr(each[0]) for each in SPACES])
def test_a_space_is_the_part_of_the_product_that_keeps_its_rule(space, values, rule):
    everything = torch.tensor(list(product(values, repeat=space.n_modes)), dtype=torch.float64)
    inside = torch.tensor([rule(each) for each in everything.tolist()])
    assert torch.equal(space.states(), everything[inside])
    assert space.n_states == inside.sum()
    assert torch.equal(space.contains(everything), inside)
    assert torch.equal(space.index(everything), torch.where(inside, inside.cumsum(0) - 1, -1))
    assert not space.contains(everything + 0.5).any()
    assert {*space.index(space.random_states(20_000)).tolist()} == {*range(space.n_states)}


def test_a_space_too_large_to_list_is_counted_and_drawn_from():
    space = Spins(200, magnetization=0)
    assert space.n_states > 2**190
    assert space.contains(space.random_states(3)).all()
    with pytest.raises(MemoryError, match="fewer sites"):
        space.states()


@pytest.mark.parametrize("hamiltonian", [Heisenberg(Lattice.chain(5), j2=0.3), Hubbard(Lattice.chain(4), 3.0, 2, 1)])
def test_connected_states_are_the_rows_of_the_matrix(hamiltonian):
    space, found = hamiltonian.space, np.zeros((hamiltonian.n_states,) * 2)
    states, elements = hamiltonian.connected_states(space.states())
    columns = space.index(states.flatten(0, 1)).view(elements.shape)
    assert (columns >= 0).all()
    np.add.at(found, (np.arange(len(found))[:, None], columns.numpy()), elements.numpy())
    np.testing.assert_allclose(found, hamiltonian.to_sparse().toarray(), atol=1e-14)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Spins(3, 0.7), "multiple of 1/2"),
        (lambda: Spins(3, 1, 1), "steps of 2"),
        (lambda: Spins(0), "n_sites"),
        (lambda: Fermions(3, 4, 0), "fewer particles"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
