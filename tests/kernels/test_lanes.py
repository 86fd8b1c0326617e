import numpy as np
import pytest
import torch

from torch_prime_sr._kernels import lanes
from torch_prime_sr._kernels.lane_algebra import log_determinant
from torch_prime_sr._kernels.lanes import as_lanes, exp, log, tanh
from torch_prime_sr._runs.devices import using_threads


@lanes.kernel
def functions(inputs, outputs):
    for block in range(len(inputs)):
        x, row = as_lanes(inputs)[block], as_lanes(outputs)[block]
        row[0], row[1], row[2] = exp(x), log(abs(x)), tanh(x)


@lanes.kernel
def inverted(matrices, outputs):
    for block in range(len(matrices)):
        row = as_lanes(outputs)[block]
        row[0], row[1] = log_determinant(as_lanes(matrices)[block], matrices.shape[2], 1)


@pytest.mark.parametrize("n_threads", [1, 3])
def test_functions_are_right_to_round_off(n_threads):
    x = torch.cat([torch.linspace(-39, 80, 1000), torch.logspace(-30, 1, 100), torch.tensor([-50, 0, np.nan])])
    outputs = torch.empty(len(blocks := lanes.to_blocks(x)), 3, lanes.WIDTH)
    with using_threads(n_threads):
        lanes.run_on_blocks(functions, (), blocks, outputs)
    expected = torch.stack([x.exp(), x.abs().log(), x.tanh()], 1)
    expected[-3, 0] = 0
    found = lanes.from_blocks(outputs, len(x))
    torch.testing.assert_close(found[:, ::2], expected[:, ::2], rtol=2e-6, atol=0, equal_nan=True)
    torch.testing.assert_close(found[:, 1], expected[:, 1], rtol=1e-6, atol=2e-7, equal_nan=True)


@pytest.mark.parametrize("size", [1, 2, 7])
def test_determinants_and_inverses_bear_zeros_and_unequal_rows(size):
    matrices = (torch.randn(20, size, size) + 3 * torch.eye(size).flip(0)) * 10 ** (-8 * torch.rand(20, size, 1))
    matrices[1:5, 0, 0] *= size == 1
    matrices[0, -1] = 0
    blocks = lanes.to_blocks(torch.cat([matrices, matrices], 1))
    lanes.run_on_blocks(inverted, (), blocks, outputs := torch.empty(2, 2, lanes.WIDTH))
    found, (signs, logs) = lanes.from_blocks(outputs, 20).double(), torch.linalg.slogdet(matrices.double())
    assert torch.equal(found[1:, 0], signs[1:])
    torch.testing.assert_close(found[:, 1], logs, rtol=0, atol=1e-3)
    products = lanes.from_blocks(blocks, 20)[1:, size:] @ matrices[1:]
    torch.testing.assert_close(products, torch.eye(size).expand_as(products), rtol=0, atol=1e-3)


@lanes.kernel
def _short_arithmetic(left, right, found):
    a, b = lanes.as_short_lanes(left)[0], lanes.as_short_lanes(right)[0]
    lanes.as_short_lanes(found)[0] = lanes.if_above(abs(a), abs(b), a * b - left[0, 0], 2 / b + a / b)
    return lanes.total(a)


@pytest.mark.parametrize(("dtype", "width"), [(torch.float64, 8), (torch.complex128, 4)])
def test_short_lanes_compute_as_torch_does(dtype, width):
    a, b, found = torch.randn(3, 1, width, dtype=dtype, generator=torch.Generator().manual_seed(1))
    total = _short_arithmetic(a.numpy(), b.numpy(), found.numpy())
    is_larger = torch.gt(*(torch.view_as_real(each.cdouble()).abs().sum(-1) for each in (a, b)))
    assert 0 < is_larger.sum() < width
    torch.testing.assert_close(found, torch.where(is_larger, a * b - a[0, 0], (2 + a) / b))
    assert total == pytest.approx(a.sum().item())
