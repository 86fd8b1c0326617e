"""The entry point: it picks the command, and turns errors and warnings into plain lines."""

import argparse
import logging
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tqdm import tqdm

from torch_prime_sr import __version__
from torch_prime_sr._cli.arguments import Parser, run_config


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    words = list(sys.argv[1:] if arguments is None else arguments)
    parser = Parser(prog="prime-sr", description="Neural-network variational Monte Carlo with PRIME-SR.")
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    commands.add_parser("run", help="train a wavefunction and print its energy", add_help=False)
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        try:
            # The flags of `run` depend on the system, so it parses them itself.
            parser.parse_args(words[:1] if words[:1] == ["run"] else words or ["--help"], argparse.Namespace())
            _run(words[1:])
        except (ValueError, OSError, MemoryError) as error:
            if os.environ.get("PRIME_SR_TRACEBACK"):
                raise
            print(f"prime-sr: error: {_explain(error)}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            print("prime-sr: interrupted.", file=sys.stderr)
            return 130
    return 0


def _run(words: Sequence[str]) -> None:
    config = run_config(words)
    # Imported late, so that help and bad settings answer quickly.
    from torch_prime_sr._runs.folder import RunFolder
    from torch_prime_sr._runs.problem import build, choose_device

    problem = build(config, choose_device(config.accelerator))
    folder = RunFolder.create(problem.config)
    print(f"Writing to {folder.path}", flush=True)
    from torch_prime_sr._runs.train import train

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    result = train(problem, folder)
    result.warn_if_impossible()
    print(result)


def _explain(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.strerror}: {error.filename}" if error.filename else error.strerror
    return str(error)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    tqdm.write(f"prime-sr: warning: {message}", file=sys.stderr)
