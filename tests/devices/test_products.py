import pytest
import torch

from torch_prime_sr._devices import products
from torch_prime_sr._devices.products import add_lower_product, inner, lower_tiles, mirror_lower, share_of


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("onednn", [False, products._HAS_ONEDNN])
def test_tiled_products_match_plain_ones(dtype, onednn, monkeypatch):
    monkeypatch.setattr(products, "_USE_ONEDNN", onednn)
    matrix = torch.randn(90, 601, dtype=dtype).T
    total = torch.zeros(601, 601, dtype=dtype)
    add_lower_product(total, matrix)
    torch.testing.assert_close(mirror_lower(total), matrix @ matrix.T, atol=1e-4, rtol=1e-5)
    torch.testing.assert_close(
        inner(matrix[1:].view(6, 100, 90), matrix), total[1:].view(6, 100, 601), atol=1e-4, rtol=1e-5
    )


def test_a_tall_product_in_pieces_matches_the_plain_one(monkeypatch):
    monkeypatch.setattr(products, "_USE_ONEDNN", False)
    left, right = torch.randn(3, 2400, 260)[:, ::2], torch.randn(240, 260, requires_grad=True)
    torch.testing.assert_close(inner(left, right), left @ right.T, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("n_shares", [2, 3, 7])
def test_shares_cover_the_triangle_once_and_evenly(n_shares):
    covered = torch.zeros(n_shares, 100, 100)
    for index in range(n_shares):
        for tile in share_of(lower_tiles(100, 25), index, n_shares):
            covered[index][tile] += 1
    assert torch.equal(covered.sum(0).tril(), torch.ones(100, 100).tril())
    assert covered.sum((1, 2)).max() < 1.05 * covered.sum() / n_shares


@pytest.mark.parametrize(("n_rows", "positions", "n_ranks"), [(4000, 1, 8), (16000, 1, 64), (4000, 7, 64)])
def test_shares_are_even_with_the_large_tiles_of_a_gpu(n_rows, positions, n_ranks):
    tiles = lower_tiles(n_rows, products.tile_side(torch.device("cuda"), positions))
    shares = [share_of(tiles, index, n_ranks) for index in range(n_ranks)]
    loads = [sum((a.stop - a.start) * (b.stop - b.start) for a, b in share) for share in shares]
    assert max(loads) < 1.01 * sum(loads) / n_ranks
