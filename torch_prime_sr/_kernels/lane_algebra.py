"""Products and determinants of small matrices whose entries are lanes."""

from torch_prime_sr._kernels.compiled import Array
from torch_prime_sr._kernels.lanes import Lanes, full, if_above, inlined, log, on_lanes, with_sign

# Keeps a singular matrix from dividing by zero.
_TINY = 3e-19


@inlined
def fill(target: Array, value: float) -> None:
    for index in range(len(target)):
        target[index] = full(value)


@inlined
def copy(source: Array, target: Array) -> None:
    for index in range(len(target)):
        target[index] = source[index]


@on_lanes
def multiply(weight: Array, inputs: Array, outputs: Array, add: int) -> None:
    """Write `weight @ inputs`, or with `add` add it. All lanes share `weight`, which is of plain numbers."""
    n_outputs, n_inputs = weight.shape
    # Four sums at a time keep the processor's multipliers busy. Past the end the last one is repeated.
    for a in range(0, n_outputs, 4):
        b, c, d = min(a + 1, n_outputs - 1), min(a + 2, n_outputs - 1), min(a + 3, n_outputs - 1)
        if add:
            first, second, third, fourth = outputs[a], outputs[b], outputs[c], outputs[d]
        else:
            first = second = third = fourth = full(0)
        for index in range(n_inputs):
            value = inputs[index]
            first += weight[a, index] * value
            second += weight[b, index] * value
            third += weight[c, index] * value
            fourth += weight[d, index] * value
        outputs[a], outputs[b], outputs[c], outputs[d] = first, second, third, fourth


@on_lanes
def outer_sum(left: Array, right: Array, target: Array) -> None:
    """Write `left.T @ right`, for `(positions, rows)` and `(positions, columns)`, row by row into a flat `target`."""
    n_rows, n_columns = left.shape[1], right.shape[1]
    for row in range(0, n_rows, 2):
        below = min(row + 1, n_rows - 1)
        for column in range(0, n_columns, 2):
            beside = min(column + 1, n_columns - 1)
            first = second = third = fourth = full(0)
            for position in range(len(left)):
                upper, lower = left[position, row], left[position, below]
                first += upper * right[position, column]
                second += upper * right[position, beside]
                third += lower * right[position, column]
                fourth += lower * right[position, beside]
            target[row * n_columns + column], target[row * n_columns + beside] = first, second
            target[below * n_columns + column], target[below * n_columns + beside] = third, fourth


@on_lanes
def eliminate(matrix: Array, size: int, n_rows: int) -> None:
    """Make `matrix[:size, :size]` lower triangular by operations on the columns, which keep its determinant.

    They act on `n_rows` rows, and leave what is above the diagonal undefined. Each lane finds its own pivots.
    """
    for step in range(size):
        for column in range(step + 1, size):
            rival, pivot = abs(matrix[step, column]), abs(matrix[step, step])
            for row in range(step, n_rows):
                # One of the two columns changes its sign as they trade places, so that the determinant does not.
                left, right = matrix[row, step], matrix[row, column]
                matrix[row, step] = if_above(rival, pivot, right, left)
                matrix[row, column] = if_above(rival, pivot, -left, right)
        for column in range(step + 1, size):
            # With a true division, two equal columns cancel exactly.
            factor = if_above(abs(matrix[step, step]), 0, matrix[step, column] / matrix[step, step], 0)
            for row in range(step + 1, n_rows):
                matrix[row, column] -= factor * matrix[row, step]


@on_lanes
def log_determinant(matrix: Array, size: int, invert: int) -> tuple[Lanes, Lanes]:
    """Return the sign and the logarithm of `det matrix[:size, :size]`, which is overwritten.

    With `invert`, the next `size` rows receive the inverse.
    """
    n_rows, sign, logarithm = 2 * size if invert else size, full(1), full(0)
    for row in range(size, n_rows):
        fill(matrix[row], 0)
        matrix[row, row - size] = full(1)
    eliminate(matrix, size, n_rows)
    for step in range(size):
        pivot = matrix[step, step]
        sign, logarithm = sign * with_sign(1, pivot), logarithm + log(abs(pivot))
        if invert:
            matrix[step, step] = if_above(abs(pivot), _TINY, 1 / pivot, 0)
    # Now `matrix @ Q` is lower triangular, with its diagonal inverted, and the rows below it hold `Q`.
    for column in range(size - 1, -1, -1):
        for row in range(size, n_rows):
            value = matrix[row, column]
            for later in range(column + 1, size):
                value -= matrix[row, later] * matrix[later, column]
            matrix[row, column] = value * matrix[column, column]
    return sign, logarithm
