"""The entry point, which picks the command. It loads torch only once that is needed."""

import gc
import os
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from torch_prime_sr import __version__
from torch_prime_sr._cli.flags import Parser, answer_early
from torch_prime_sr._output.reporting import run_plainly

# How long an idle thread of GNU OpenMP waits actively. At its default of 300,000 it takes the cores from other runs.
_SPINS = "500"
_TIMED = ("run", "resume", "gfmc")
_ACCELERATORS = ("auto", "cpu", "cuda")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    # If torch has been loaded, this is someone else's process, whose settings are not ours to change.
    is_own = "torch" not in sys.modules
    if is_own and "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", _SPINS)  # OpenMP reads it when torch is loaded.
    return run_plainly(lambda: _dispatch(list(sys.argv[1:] if arguments is None else arguments), is_own))


def _dispatch(words: list[str], is_own: bool) -> None:
    with _without_collection() if is_own else nullcontext():
        command = _command(words)
    command()


@contextmanager
def _without_collection() -> Iterator[None]:
    """Keep the garbage collector away from what is imported, which it would search again and again for nothing."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _command(words: list[str]) -> Callable[[], object]:
    began = time.time()
    options: dict[str, Any]
    # The flags of `run`, `sweep` and `scan` depend on the system, so they parse their own.
    if words[:1] in (["run"], ["sweep"], ["scan"]):
        name = words[0]
        answer_early(name, words[1:])
        from torch_prime_sr._cli.arguments import run_config, scan_options, sweep_options

        read = {"run": lambda rest: {"config": run_config(rest)}, "sweep": sweep_options, "scan": scan_options}
        options = read[name](words[1:])
    else:
        options = vars(_parser().parse_args(words or ["--help"]))
        name = str(options.pop("command"))
    if name == "presets":
        return _list_presets
    # Imported late, so that help and bad settings answer quickly.
    from torch_prime_sr._cli import commands

    return partial(getattr(commands, name), **options, **({"began": began} if name in _TIMED else {}))


def _list_presets() -> None:
    from torch_prime_sr._studies.presets import PRESETS

    for command in ("run", "sweep"):
        print(f"prime-sr {command} --preset NAME")
        for name, preset in PRESETS.items():
            if bool(preset.grid) == (command == "sweep"):
                print(f"  {name:{max(map(len, PRESETS))}}  {preset.description}")


def _parser() -> Parser:
    parser = Parser(prog="prime-sr", description="Neural-network variational Monte Carlo with PRIME-SR.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("run", help="train a wavefunction and print its energy")

    resume = commands.add_parser("resume", help="continue a run or an evolution from its newest checkpoint")
    resume.add_argument("folder", type=Path)
    resume.add_argument("--steps", type=int, help="the new total; by default the run's own, as for the flags below")
    resume.add_argument("--minutes", type=float, help="go on for this long, evaluation included, in place of --steps")
    resume.add_argument("--devices", type=int, help="processes that share the walkers")
    resume.add_argument("--accelerator", choices=_ACCELERATORS)
    resume.add_argument("--checkpoint-every", type=int, help="steps between checkpoints")
    resume.add_argument("--max-recoveries", type=int, help="the new total of recoveries allowed")
    resume.add_argument("--eval-batches", type=int, help="batches in the final evaluation")
    resume.add_argument("--memory-gb", type=float, help="the memory budget of each process")

    evaluate = commands.add_parser("evaluate", help="sample a trained wavefunction again")
    evaluate.add_argument("folder", type=Path)
    evaluate.add_argument("--eval-batches", type=int, help="batches to average; by default the run's own")
    evaluate.add_argument("--seed", type=int, default=0, help="picks the random stream")
    evaluate.add_argument("--accelerator", choices=_ACCELERATORS, default="auto")
    evaluate.add_argument("--lanczos", action="store_true", help="also take a Lanczos step, and extrapolate")
    evaluate.add_argument("--json", action="store_true", help="print in the form of result.json")

    for each in (resume, evaluate):
        each.add_argument("--observe", nargs="+", action="extend", metavar="NAME", help="what to measure besides")
        each.add_argument("--threads", type=int, help="threads of each process")

    evolve = commands.add_parser("evolve", help="follow a finished run's state through time, after a quench")
    evolve.add_argument("run", type=Path, metavar="RUN")
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    evolve.add_argument(
        "--set", dest="changes", metavar="NAME=VALUE", help="settings of the new Hamiltonian", **several
    )
    evolve.add_argument("--time", type=float, required=True, help="how long, in the inverse unit of energy")
    evolve.add_argument("--every", type=float, help="the time between measurements; by default a twentieth of it")
    evolve.add_argument("--observe", metavar="NAME", help="what to measure beside the energy, as for run", **several)
    evolve.add_argument("--imaginary", action="store_true", help="evolve in imaginary time")
    evolve.add_argument("--tolerance", type=float, help="the error of one step; by default 0.001")
    evolve.add_argument("--eval-batches", type=int, help="batches in each measurement; by default 100")
    evolve.add_argument("--seed", type=int, default=0, help="picks the random stream")
    evolve.add_argument("--out", type=Path, help="the folder. Repeat the command to continue in it, or to go further")

    about = "project a lattice run's state onto the ground state, by Green's function Monte Carlo"
    gfmc = commands.add_parser("gfmc", help=about, description=f"{about[0].upper()}{about[1:]}. Repeat it to go on.")
    gfmc.add_argument("run", type=Path, metavar="RUN")
    gfmc.add_argument("--minutes", type=float, default=1.0, help="how long to go on for; by default 1")
    gfmc.add_argument("--observe", metavar="NAME", help="what to measure beside the energy, as for run", **several)
    gfmc.add_argument("--seed", type=int, help="picks the random stream. Another seed starts afresh")

    for each in (evolve, gfmc):
        each.add_argument("--devices", type=int, default=1, help="processes that share the walkers")
        each.add_argument("--threads", type=int, help="threads of each process")
        each.add_argument("--accelerator", choices=_ACCELERATORS, default="auto")

    difference = commands.add_parser("difference", help="a reaction, ionisation or binding energy, from finished runs")
    # By itself, argparse takes -5e-1 for a flag.
    vars(difference)["_negative_number_matcher"] = re.compile(r"-\.?\d")
    about = "added; name one twice to count it twice, or give an energy as a number, such as -0.5"
    difference.add_argument("runs", type=Path, nargs="+", metavar="RUN", help=about)
    difference.add_argument(
        "--minus", type=Path, nargs="+", action="extend", required=True, metavar="RUN", help="subtracted"
    )
    difference.add_argument("--unit", help="hartree, mha, ev, kcal/mol, kj/mol or cm-1")
    difference.add_argument("--out", type=Path, metavar="FILE.json", help="where to write it too")

    about = "time each default set-up on this machine, and compare it with the CPU's plain path"
    check = commands.add_parser("check", help=about, description=f"{about[0].upper()}{about[1:]}.")
    check.add_argument("--accelerator", choices=_ACCELERATORS, default="auto", help="by default a GPU if there is one")
    check.add_argument("--threads", type=int, help="by default torch's own number")

    commands.add_parser("scan", help="run through the values of a setting, and draw the results")
    commands.add_parser("presets", help="list the paper's experiments")
    commands.add_parser("sweep", help="run over optimizers, momenta, learning rates and seeds, and compare")
    plot = commands.add_parser("plot", help="draw the error, momentum, rate and damping of several runs")
    plot.add_argument("folders", type=Path, nargs="+", metavar="FOLDER", help="a run, a sweep, or a folder of them")
    plot.add_argument(
        "--out", type=Path, default="comparison.png", help="a .png, .pdf or .svg file; by default comparison.png"
    )
    plot.add_argument("--window", type=int, help="steps to average; by default 100, and 3000 for molecules")
    plot.add_argument("--reference", type=float, help="the energy to measure errors from, in place of the runs' own")
    return parser
