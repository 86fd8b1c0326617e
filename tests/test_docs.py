"""The examples, the manual's code and the docstrings all run."""

import doctest
import importlib
import pkgutil
import re
import runpy
import shlex
import sys
from pathlib import Path

import pytest

import torch_prime_sr
from torch_prime_sr._cli.arguments import run_config, scan_options, sweep_options
from torch_prime_sr._gfmc.plan import Budget

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
pytestmark = [
    pytest.mark.filterwarnings("ignore:The walkers are not mixing"),
    pytest.mark.filterwarnings("ignore:A few rare samples", "ignore:The evolution should not"),
    pytest.mark.filterwarnings("ignore:The state .* lower state"),
    pytest.mark.filterwarnings("ignore:The model's symmetry.*No theorem"),
]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name)
def test_python_in_the_manual_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Only the length of each run is cut.
    code = re.sub(r"(range\(|steps=|n_batches=|burn_in=)\d{2,}", r"\g<1>2", "\n".join(blocks(page, "python")))
    exec(compile(code, page.name, "exec"), {"__name__": "manual"})


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_commands_configs_and_links_in_the_manual_are_valid(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for text in blocks(page, "yaml"):
        Path("run.yaml").write_text(text)
        assert run_config(["--config", "run.yaml"])
    for words in re.findall(r"prime-sr run (.*)", "".join(blocks(page, "sh"))):
        assert "--help" in words or run_config(shlex.split(words, comments=True))
    for words in re.findall(r"prime-sr sweep (.*)", "".join(blocks(page, "sh"))):
        options = sweep_options(shlex.split(words, comments=True))
        assert options["grid"].runs(options["config"])
    for words in re.findall(r"prime-sr scan (.*)", "".join(blocks(page, "sh"))):
        assert "frame" in words or scan_options(shlex.split(words, comments=True))["configs"]
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.slow
@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.name)
def test_a_tutorial_runs_from_its_question_to_its_figure(page, cli, monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setattr(Budget, "until", lambda _: Budget(n_jumps=200_000))
    names = {}
    for language, text in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(), re.DOTALL):
        if file := re.match(r"# (\w+\.py)\n", text):
            Path(file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        else:
            small = "--steps 2 --walkers 12 --burn-in 2 --eval-batches 2" + " --pretrain-steps 2" * ("h2" in text)
            ends = {"difference": "", "gfmc": "", "evolve": "--time 0.002 --every 0.002 --eval-batches 2"}
            for words in re.sub(r"--minutes \S+", "", text).split("prime-sr ")[1:]:
                status, output, errors = cli(f"{words} {ends.get(words.split()[0], small)}")
                assert (status, "failed" in errors) == (0, False), errors
    n_figures = len([*Path().glob("*/scan.png"), *Path().glob("*/evolution.png")]) + ("Difference" in output)
    assert n_figures == max(page.read_text().count("prime-sr scan "), 1)


# A problem for `prime-sr run custom` is no script, and is tested with that command.
SCRIPTS = [each for each in sorted(ROOT.glob("examples/[!_]*.py")) if "def build(" not in each.read_text()]


@pytest.mark.slow
@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_examples_run(script, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(script.parent)
    monkeypatch.setattr(sys, "argv", [str(script), "--steps", "2", "--walkers", "16"])
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"Energy +-?\d+\.\d+", capsys.readouterr().out)


@pytest.mark.slow
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(torch_prime_sr.__path__, "torch_prime_sr.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
