"""The lowest eigenvalue of a sparse matrix."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

_DENSE_STATES = 64


def lowest_eigenvalue(matrix: "scipy.sparse.csr_array", norm_bound: float) -> float:
    """Return the lowest eigenvalue of a Hermitian `matrix`, whose eigenvalues are at most `norm_bound` in magnitude."""
    if matrix.nnz == np.count_nonzero(matrix.diagonal()):
        return float(matrix.diagonal().real.min())
    if matrix.shape[0] <= _DENSE_STATES:
        return float(np.linalg.eigvalsh(matrix.toarray())[0])
    start = np.random.default_rng(0).random(matrix.shape[0]).astype(matrix.dtype)
    # ARPACK cannot find an eigenvalue of exactly zero, so the whole spectrum is moved below that.
    shift = 1.1 * norm_bound
    shifted = scipy.sparse.linalg.LinearOperator(matrix.shape, lambda v: matrix @ v - shift * v, dtype=matrix.dtype)
    lowest = scipy.sparse.linalg.eigsh(shifted, k=1, which="SA", v0=start, tol=1e-12, return_eigenvectors=False)
    return float(lowest[0] + shift)
