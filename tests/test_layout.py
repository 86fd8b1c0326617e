"""The rules of the source tree."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torch_prime_sr
from torch_prime_sr._cli.declarations import Declarations
from torch_prime_sr._systems.config import default_of, fields_of, part_classes
from torch_prime_sr._systems.recipes.base import recipes_for
from torch_prime_sr._systems.table import CONTAINERS, SYSTEMS

PACKAGE = Path(torch_prime_sr.__file__).parent
# A part may import those in later rows. Parts in one row do not import each other.
LAYERS = [
    ["__main__"],
    ["_cli"],
    ["_studies", "runs", "ase"],
    ["_runs"],
    ["_systems"],
    ["_gfmc"],
    ["training", "observables", "dynamics"],
    ["models", "hamiltonians", "samplers"],
    ["__init__"],
    ["_moved"],
    ["_estimates", "_optim", "_molecules"],
    ["operators"],
    ["_updates"],
    ["_jacobian", "_laplacian", "_lattices", "spaces"],
    ["_kernels"],
    ["_wavefunctions"],
    ["_output"],
    ["_devices"],
    ["_input"],
    ["protocols"],
]
DEPTH = {part: depth for depth, row in enumerate(LAYERS) for part in row}
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in [*PACKAGE.glob("*.py"), *PACKAGE.glob("*/*.py"), *PACKAGE.glob("*/*/*.py")]
}


def part_of(path):
    return Path(path.parts[0]).stem


def nodes(tree, kind):
    """Walk a module, but for what it imports only for the type checker."""
    running = [
        each for each in tree.body if not (isinstance(each, ast.If) and "TYPE_CHECKING" in ast.unparse(each.test))
    ]
    return [node for statement in running for node in ast.walk(statement) if isinstance(node, kind)]


def test_imports_point_one_way():
    assert {part_of(path) for path in TREES} == DEPTH.keys()
    for path, tree in TREES.items():
        for node in nodes(tree, ast.ImportFrom):
            package, target, *_ = [*node.module.split("."), "__init__"]
            if package == "torch_prime_sr" and target != part_of(path):
                assert DEPTH[target] > DEPTH[part_of(path)], f"{path} imports {node.module}"


def test_nothing_imports_a_single_system():
    modules = {each.__module__ for each in SYSTEMS.values()}
    importers = {path for path, tree in TREES.items() for node in nodes(tree, ast.ImportFrom) if node.module in modules}
    assert not importers


def test_no_module_reads_a_private_member_of_another():
    def defined(tree):
        names = {node.name for node in nodes(tree, ast.FunctionDef)}
        names |= {node.attr for node in nodes(tree, ast.Attribute) if isinstance(node.ctx, ast.Store)}
        return names | {node.id for node in nodes(tree, ast.Name) if isinstance(node.ctx, ast.Store)}

    ours = {name for tree in TREES.values() for name in defined(tree) if name.startswith("_") and name[-1] != "_"}
    for path, tree in TREES.items():
        read = {
            node.attr
            for node in nodes(tree, ast.Attribute)
            if ast.unparse(node.value) not in ("self", "cls", "super()")
        }
        assert not read & ours - defined(tree), path


def test_hasattr_is_asked_only_about_other_libraries():
    calls = [node for tree in TREES.values() for node in nodes(tree, ast.Call) if ast.unparse(node.func) == "hasattr"]
    assert {ast.unparse(call.args[0]) for call in calls} <= {"os", "signal", "mole", "torch.ops.mkldnn"}


def loaded_by(code):
    code = f"import sys; {code}; print(*{{'torch', 'pydantic', 'lightning', 'numba'}} & sys.modules.keys(), sep=',')"
    return subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent, capture_output=True, text=True, check=True)


@pytest.mark.slow
def test_the_package_loads_neither_lightning_nor_numba():
    assert loaded_by("from torch_prime_sr import *").stdout == "torch\n"


def test_help_and_mistyped_flags_are_answered_without_torch():
    commands = ["run tfi --help", "run molecule He --stpes 3", "scan tfi --vary field 1 --feild 2", "resume --help"]
    done = loaded_by(f"from torch_prime_sr._cli.main import main; [main(each.split()) for each in {commands}]")
    assert done.stdout.endswith("\n\n")
    assert ("--lattice" in done.stdout, "'steps'?" in done.stderr, "'field'?" in done.stderr) == (True, True, True)


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_help_reads_the_settings_that_pydantic_does(name):
    systems, fields = Declarations().systems(), fields_of(SYSTEMS[name])
    assert list(systems) == list(SYSTEMS)
    defaults = {
        key: ... if each.is_required() else None if each.default_factory else default_of(SYSTEMS[name], key)
        for key, each in fields.items()
    }
    assert {key: each.default for key, each in systems[name].settings.items()} == defaults
    assert {key for key, each in systems[name].settings.items() if each.holds_several} == CONTAINERS & fields.keys()
    assert systems[name].positional == SYSTEMS[name].positional


def test_every_package_is_installed():
    listed = (PACKAGE.parent / "setup.cfg").read_text().split()
    assert all(".".join([PACKAGE.name, *path.parent.parts]) in listed for path in TREES)


def test_no_class_of_the_settings_has_more_than_two_of_ours_above_it():
    parts = [part for system in SYSTEMS.values() for part in part_classes(system).values()]
    for cls in (*parts, *(recipe for system in SYSTEMS.values() for recipe in recipes_for(system.family).values())):
        assert sum(base.__module__.startswith("torch_prime_sr") for base in cls.__mro__[1:]) <= 2, cls
