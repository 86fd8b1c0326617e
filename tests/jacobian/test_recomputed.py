import copy

import pytest
import torch
from torch import nn

from tests.helpers import Custom, autograd_jacobian, flat
from torch_prime_sr import PrimeSR, log_derivatives, memory_budget
from torch_prime_sr._jacobian.recomputed import RecomputedBlock


def network():
    return Custom(
        lambda m, x: (m.tokens((m.a(x).tanh() @ m.matrix.sin()).view(len(x), 6, 2)).tanh()).sum((1, 2)),
        a=nn.Linear(4, 10),
        matrix=nn.Parameter(torch.randn(10, 12) / 3),
        tokens=nn.Linear(2, 3),
    )


@pytest.mark.slow
@pytest.mark.parametrize("n", [30, 200], ids=["sample space", "parameter space"])
@pytest.mark.parametrize(
    "names", [["a.weight", "a.bias", "matrix", "tokens.weight", "tokens.bias"], ["tokens.bias", "matrix"]]
)
def test_a_gram_matrix_built_in_pieces_gives_the_same_step(n, names):
    model, x, energies = network(), torch.randn(n, 4, dtype=torch.float64), torch.randn(n)
    twin = copy.deepcopy(model)
    x[3] = torch.nan
    with memory_budget(n * 1000):
        jacobian = log_derivatives(model, x)
        assert isinstance(jacobian._matrix.blocks[-1], RecomputedBlock)
        with pytest.warns(RuntimeWarning, match="Left 1 of"):
            PrimeSR(map(model.get_parameter, names)).step(jacobian=jacobian, local_energies=energies)
    with pytest.warns(RuntimeWarning, match="Left 1 of"):
        PrimeSR(map(twin.get_parameter, names)).step(jacobian=log_derivatives(twin, x), local_energies=energies)
    torch.testing.assert_close(flat(model), flat(twin), atol=1e-10, rtol=0)


def test_recomputed_columns_never_reflect_later_changes():
    model, x = network(), torch.randn(8, 4, dtype=torch.float64)
    expected = autograd_jacobian(model, x)
    with memory_budget(1000):
        jacobian = log_derivatives(model, x)
    x.zero_()
    torch.testing.assert_close(jacobian.dense(), expected)
    model.matrix.data += 1
    with pytest.raises(ValueError, match="stale"):
        jacobian.dense()


def test_a_solve_that_cannot_fit_is_refused_with_its_size():
    model = Custom(lambda m, x: x.sum(1) * m.big[0], big=nn.Parameter(torch.zeros(10**6)))
    jacobian = log_derivatives(model, torch.ones(10**6, 1, dtype=torch.float64))
    with pytest.raises(MemoryError, match=r"1000000 rows.*4e\+04 GB"):
        PrimeSR(model.parameters()).step(jacobian=jacobian, local_energies=torch.zeros(10**6))
