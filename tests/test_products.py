import pytest
import torch

from torch_prime_sr._products import add_lower_product, inner, mirror_lower


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tiled_products_match_plain_ones(dtype):
    matrix = torch.randn(90, 601, dtype=dtype).T
    total = torch.zeros(601, 601, dtype=dtype)
    add_lower_product(total, matrix)
    torch.testing.assert_close(mirror_lower(total), matrix @ matrix.T, atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(
        inner(matrix[1:].view(6, 100, 90), matrix), total[1:].view(6, 100, 601), atol=1e-4, rtol=1e-5
    )
