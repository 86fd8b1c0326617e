import json
from pathlib import Path

import pytest

RUNS = {
    "H2": ("molecule: H2", -1.17, 0.003),
    "H": ("molecule: H", -0.5, 0.002),
    "cation": ("molecule: H2\ncharge: 1", -0.57, 0.004),
    "soft": ("molecule: H\necp: ccecp", -0.5, 0.001),
}


@pytest.fixture(autouse=True)
def _runs(cli):
    for name, (settings, energy, error) in RUNS.items():
        write(name, f"system: molecule\n{settings}", energy=energy, error=error, unit="Hartree")
    write("ring", "system: tfi\nlattice: chain:4", energy=-5, error=0.1, unit="Pauli")
    Path("unfinished").mkdir()
    Path("unfinished/config.yaml").write_text("system: molecule\nmolecule: H")


def write(name, config, **result):
    Path(name).mkdir(exist_ok=True)
    Path(name, "config.yaml").write_text(config)
    Path(name, "result.json").write_text(json.dumps({"version": 1, "reference": None, "mixing": True} | result))


@pytest.mark.parametrize(
    ("unit", "factor"),
    [("ev", 27.211386), ("kcal/mol", 627.5095), ("KJ/mol", 2625.4996), ("cm-1", 219474.63), ("mha", 1e3)],
)
def test_a_run_that_counts_twice_brings_its_error_twice(cli, unit, factor):
    assert cli(f"difference H ./H --minus H2 --unit {unit} --out bond.json")[0] == 0
    found = json.loads(Path("bond.json").read_text())
    assert (found["difference"], found["error"]) == pytest.approx((0.17 * factor, 0.005 * factor))
    assert found["unit"].lower() == unit.lower()


def test_an_ionisation_is_shown_in_the_usual_units_with_what_is_known_against_it(cli):
    write(
        "H2",
        "system: molecule\nmolecule: H2\nmodel: psiformer",
        energy=-1.17,
        error=0.003,
        unit="Hartree",
        caveat="Bad.",
        mixing=False,
    )
    output = cli("difference cation --minus H2")[1]
    expected = "0.6000 ± 0.0050 Hartree", "16.33 ± 0.14 eV", "H2: Bad.", "not mixing", "different models", "statistical"
    assert [each for each in expected if each not in output] == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("H --minus H2", "1 more H after --minus"),
        ("H soft --minus H2", "H has no pseudopotential and ccecp"),
        ("H --minus unfinished", "prime-sr resume unfinished"),
        ("H --minus nowhere", "not a run folder"),
        ("H --minus ring", "different units"),
        ("ring --minus ring --unit ev", "Leave it out"),
        ("cation --minus H2 --unit volts", "Use one of"),
        ("cation --minus H2 --out H/result.json", "left alone"),
        ("cation", "--minus"),
        ("H2 -0.5 --minus H", "1 more H before --minus"),
        ("-0.5 --minus -0.4", "at least one run"),
        ("H --minus nan", "not a run folder"),
    ],
)
def test_what_has_no_difference_is_refused(cli, words, message):
    status, output, errors = cli(f"difference {words}")
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


@pytest.mark.parametrize("number", ["-0.5", "\N{MINUS SIGN}0.5", "-5e-1", "-.5"])
def test_a_number_stands_for_the_atoms_that_its_side_lacks(cli, number):
    assert cli(f"difference H {number} --minus H2 --out bond.json")[0] == 0
    found = json.loads(Path("bond.json").read_text())
    assert (found["difference"], found["error"]) == pytest.approx((0.17, (0.002**2 + 0.003**2) ** 0.5))
    assert (found["model_error"], found["corrected"]) == (None, None)


def test_a_run_less_itself_is_zero(cli):
    assert "Difference 0.0000000000 ± 0.0000000000 Hartree" in cli("difference H --minus H")[1]


def trained(name, settings, exact, variance, guess, error=1e-4):
    """Write a run whose energy lies a tenth of its variance above the `exact` one throughout."""
    own = {"estimate": guess, "low": guess / 3, "high": 4 * guess, "method": "v-score"}
    result = {"energy": exact + variance / 10, "error": error, "variance": variance, "steps": 400, "model_error": own}
    write(name, f"system: molecule\n{settings}", unit="Hartree", **result)
    variances = (variance * max(3 - step / 150, 1) for step in range(400))
    lines = (f"{step},{exact + each / 10},{each}\n" for step, each in enumerate(variances, 1))
    Path(name, "metrics.csv").write_text("step,energy,variance\n" + "".join(lines))


@pytest.mark.parametrize(("words", "sign"), [("ion --minus atom", 1), ("atom --minus ion", -1)])
def test_runs_of_unequal_quality_are_corrected_along_their_curves(cli, words, sign):
    trained("atom", "molecule: C", -37.845, 0.08, guess=0.005)
    trained("ion", "molecule: C\ncharge: 1", -37.431, 0.02, guess=0.002)
    output = cli(f"difference {words} --unit mha --out found.json")[1]
    found = json.loads(Path("found.json").read_text())
    assert (found["difference"], found["corrected"]) == pytest.approx((sign * 408, sign * 414), abs=0.1)
    distance = found["model_error"]
    assert found["difference"] - distance["high"] < sign * 414 < found["difference"] - distance["low"]
    assert [each in output for each in ("variance 0.08 after 400 steps", "atom needs more time")] == [True, True]


def test_between_runs_of_like_quality_the_noisier_needs_more_time(cli):
    trained("atom", "molecule: C", -37.845, 0.05, guess=0.005)
    trained("ion", "molecule: C\ncharge: 1", -37.431, 0.05, guess=0.005, error=1e-3)
    assert "ion needs more time, since it adds the most noise" in cli("difference ion --minus atom")[1]
