"""Matrix products outside autograd: the quickest route to `a bᵀ`, and symmetric matrices one triangle at a time."""

from itertools import accumulate

import torch
from torch import Tensor

from torch_prime_sr._devices.memory import split

# Below this many multiplications, setting oneDNN up costs more than it saves.
_ONEDNN_FROM = 2**21
_HAS_ONEDNN = torch.backends.mkldnn.is_available() and hasattr(torch.ops.mkldnn, "_linear_pointwise")
# Without AVX-512 the default BLAS is a little faster.
_USE_ONEDNN = _HAS_ONEDNN and torch.backends.cpu.get_cpu_capability() == "AVX512"
# Beyond this inner length the default BLAS was slower on a tall result than on pieces of it, on an AVX2 EPYC.
_ONE_PASS = 256
_CACHED_ENTRIES = 400_000
_FEWEST_ROWS = 1024


def inner(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right.T` for `(..., k)` and `(m, k)`. It is not differentiable.

    On recent AMD processors oneDNN multiplies float32 about twice as fast as torch's default BLAS.
    """
    if (
        _USE_ONEDNN
        and left.dtype == torch.float32
        and left.device.type == "cpu"
        and left.numel() * len(right) >= _ONEDNN_FROM
        and torch.backends.mkldnn.enabled
    ):
        product: Tensor = torch.ops.mkldnn._linear_pointwise(
            left.contiguous(), right.detach().contiguous(), None, "none", [], ""
        )
        return product
    n_rows = left.shape[:-1].numel()
    is_tall = left.shape[-1] > _ONE_PASS and n_rows * len(right) > 2 * _CACHED_ENTRIES
    if is_tall and left.is_cpu and not torch.is_autocast_enabled("cpu"):
        rows, right = left.detach().reshape(n_rows, -1), right.detach()
        product = rows.new_empty(n_rows, len(right))
        for run in split(n_rows, max(_CACHED_ENTRIES // len(right), _FEWEST_ROWS)):
            torch.mm(rows[run], right.T, out=product[run])
        return product.view(*left.shape[:-1], -1)
    # A strided batch would be multiplied matrix by matrix.
    return (left if left.ndim == 2 else left.contiguous()) @ right.T


def lower_tiles(size: int, longest: int) -> list[tuple[slice, slice]]:
    """Return the rows and columns of tiles that cover the lower triangle of a `size`×`size` matrix."""
    runs = split(size, longest)
    tiles = [(rows, columns) for index, rows in enumerate(runs) for columns in runs[:index]]
    for run in runs:
        # Half of a tile on the diagonal is wasted. Cutting it in two saves half of that.
        middle = (run.start + run.stop + 1) // 2
        tiles.append((slice(run.start, middle), slice(run.start, middle)))
        if middle < run.stop:
            tiles.append((slice(middle, run.stop), run))
    return tiles


def share_of(tiles: list[tuple[slice, slice]], index: int, n_shares: int) -> list[tuple[slice, slice]]:
    """Return one of `n_shares` runs of tiles whose areas are equal to within a row. A tile may be cut between rows."""
    areas = [(rows.stop - rows.start) * (columns.stop - columns.start) for rows, columns in tiles]
    bounds, share = [sum(areas) * each // n_shares for each in (index, index + 1)], []
    for (rows, columns), before in zip(tiles, accumulate(areas, initial=0), strict=False):
        offsets = ((bound - before) // (columns.stop - columns.start) for bound in bounds)
        start, stop = (min(rows.start + max(offset, 0), rows.stop) for offset in offsets)
        if start < stop:
            share.append((slice(start, stop), columns))
    return share


def tile_side(device: torch.device, positions: int = 1) -> int:
    """Return a tile's side in rows, where a row takes up `positions` rows of the products behind it."""
    if device.type == "cpu":
        return max(min(256, 768 // positions), 1)
    return max(8192 // positions, 1)


def add_lower_product(total: Tensor, matrix: Tensor) -> None:
    """Add `matrix @ matrix.T` to the lower triangle of `total`. The upper triangle is left undefined."""
    for rows, columns in lower_tiles(len(matrix), tile_side(matrix.device)):
        total[rows, columns] += inner(matrix[rows], matrix[columns])


def mirror_lower(matrix: Tensor) -> Tensor:
    """Overwrite the upper triangle with the lower one, and return the matrix."""
    for rows in split(len(matrix), tile_side(matrix.device) // 2):
        matrix[: rows.start, rows] = matrix[rows, : rows.start].T
        corner, index = matrix[rows, rows], torch.arange(rows.stop - rows.start, device=matrix.device)
        corner.copy_(torch.where(index[:, None] >= index, corner, corner.T))
    return matrix
