import pytest
import torch

from torch_prime_sr import PrimeSR
from torch_prime_sr._optim import spectrum

SIZE = 400
INDEX = torch.arange(SIZE, dtype=torch.float64)
SPECTRA = {
    "broad": 1 / (1 + INDEX / 50),
    "steep": 0.8**INDEX,
    "rank-deficient": (1 / (1 + INDEX / 50)) * (INDEX < 250),
    "one dominant": torch.cat([torch.ones(1), 1e-9 * 0.9 ** INDEX[1:]]),
}


def gram(values):
    rotation = torch.linalg.qr(torch.randn(SIZE, SIZE, dtype=torch.float64)).Q
    matrix = 7 * (rotation * values) @ rotation.T
    return (matrix + matrix.T) / 2


def assert_same(found, exact):
    assert (found.rank, found.dimension) == pytest.approx((exact.rank, exact.dimension))
    assert torch.linalg.svdvals(found.basis.double().T @ exact.basis).min() > 1 - 1e-5


@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize("rank_rtol", [1e-13, 1e-4])
def test_analysis_matches_the_exact_rule(name, rank_rtol):
    matrix = gram(SPECTRA[name])
    assert_same(spectrum.analyse(matrix, rank_rtol, SIZE), spectrum.exact_spectrum(matrix, rank_rtol, SIZE))


@pytest.mark.parametrize(
    ("shortcut", "suits", "declines"),
    [
        (spectrum.iterated_spectrum, "steep", "broad"),
        (spectrum.single_precision_spectrum, "rank-deficient", "one dominant"),
    ],
)
def test_each_shortcut_answers_only_where_it_is_accurate(shortcut, suits, declines):
    matrix = gram(SPECTRA[suits])
    assert_same(shortcut(matrix, 1e-13, SIZE), spectrum.exact_spectrum(matrix, 1e-13, SIZE))
    assert shortcut(gram(SPECTRA[declines]), 1e-13, SIZE) is None


@pytest.mark.parametrize("threshold", [1.01, 2.51, 6.01])
def test_inertia_counts_eigenvalues(threshold):
    assert spectrum.count_above(gram(SPECTRA["broad"]), threshold) == (7 * SPECTRA["broad"] > threshold).sum()


@pytest.mark.parametrize("failures", [1, 2])
def test_a_failing_eigh_is_retried_and_then_does_not_stop_the_step(monkeypatch, failures):
    eigh, calls = torch.linalg.eigh, []

    def failing(matrix):
        calls.append(matrix)
        if len(calls) <= failures:
            raise torch.linalg.LinAlgError("did not converge")
        return eigh(matrix)

    monkeypatch.setattr(torch.linalg, "eigh", failing)
    theta = torch.zeros(20, requires_grad=True)
    optimizer, data = PrimeSR([theta]), {"jacobian": torch.randn(8, 20), "local_energies": torch.randn(8)}
    if failures == 1:
        optimizer.step(**data)
        assert optimizer.diagnostics.rank == 7
    else:
        with pytest.warns(RuntimeWarning, match="keeps the last momentum"):
            optimizer.step(**data)
    assert theta.isfinite().all()
    assert theta.any()


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [0.0, 0.9])
@pytest.mark.parametrize(("n_columns", "decay"), [(60, 0.0), (1200, 0.5), (1200, 1.0)])
def test_autos_estimate_from_some_rows_gives_nearly_the_papers_momentum(n_columns, decay, persistence):
    first, fresh = torch.randn(2, 900, n_columns, dtype=torch.float64) / torch.arange(1, n_columns + 1) ** decay
    second, momenta = torch.where(torch.rand(900, 1) < persistence, first, fresh), []
    for lr in (0.02, "auto"):
        theta = torch.zeros(1200, dtype=torch.float64, requires_grad=True)
        optimizer = PrimeSR([theta], lr)
        for rows in (torch.nn.functional.pad(each, (0, 1200 - n_columns)) for each in (first, second)):
            optimizer.step(jacobian=rows, local_energies=lambda rows=rows, theta=theta: rows @ (theta + 1))
        momenta.append(optimizer.state["shared"]["momentum"])
    assert len(optimizer.state["shared"]["basis"]) == 300
    assert 1 - momenta[1] == pytest.approx(1 - momenta[0], rel=0.2, abs=0.02)


@pytest.mark.parametrize("limits", [{"cpu": 10}, {}], ids=["too large", "a device without a solver"])
def test_a_matrix_beyond_torchs_eigensolver_has_the_same_spectrum(limits, monkeypatch):
    rows = torch.randn(40, 25, dtype=torch.float64)
    expected = spectrum.analyse(rows @ rows.T, 1e-10, 39)
    monkeypatch.setattr(spectrum, "_MOST_ROWS", limits)
    monkeypatch.setattr(torch.linalg, "eigh", None)
    found = spectrum.analyse(rows @ rows.T, 1e-10, 39)
    assert (found.rank, found.dimension) == (25, expected.dimension)
    torch.testing.assert_close(found.basis @ found.basis.T, expected.basis @ expected.basis.T)
