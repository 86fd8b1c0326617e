import pytest
import torch

from torch_prime_sr._kernels import inference


@torch.no_grad()
def test_the_fused_tanh_is_right_to_round_off():
    x = torch.cat([torch.linspace(-12, 12, 20_001), torch.tensor([1e-20, 1e30, -torch.inf, torch.nan])])
    torch.testing.assert_close(inference.tanh(x), x.double().tanh().float(), atol=0, rtol=5e-7, equal_nan=True)
    torch.testing.assert_close(inference.tanh(x[:-3], plus=x[:-3]), x[:-3].tanh() + x[:-3])


@pytest.mark.parametrize("size", [1, 2, 5])
@torch.no_grad()
def test_small_determinants_are_lapacks(size):
    matrices = torch.randn(1500, size, 3, size).transpose(1, 2) * 1e-20
    matrices[0, 0], matrices[1, 0, -1], matrices[2, 0, 0, 0] = 0, matrices[1, 0, 0] * (size > 1), torch.nan
    (signs, logs), (exact_signs, exact_logs) = inference.slogdet(matrices), torch.linalg.slogdet(matrices.double())
    assert torch.equal(signs[3:].double(), exact_signs[3:])
    assert (logs - exact_logs)[3:].abs().quantile(0.99) < 1e-4
    assert (signs[0, 0], logs[0, 0], logs[1, 0], bool(logs[2, 0].isnan())) == (0, -torch.inf, -torch.inf, True)
