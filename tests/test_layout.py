"""The rules of the source tree."""

import ast
import subprocess
import sys
from pathlib import Path

import torch_prime_sr

PACKAGE = Path(torch_prime_sr.__file__).parent
# A part may import those in later rows. Parts in one row do not import each other.
LAYERS = [
    ["__main__"],
    ["_cli"],
    ["_studies", "runs"],
    ["_runs"],
    ["_systems"],
    ["training", "observables"],
    ["models", "hamiltonians", "samplers"],
    ["__init__"],
    ["_moved"],
    ["_estimates", "_optim"],
    ["_jacobian", "_laplacian", "_geometry"],
    ["_runtime"],
    ["protocols"],
]
DEPTH = {part: depth for depth, row in enumerate(LAYERS) for part in row}
TREES = {
    path.relative_to(PACKAGE): ast.parse(path.read_text(encoding="utf-8"))
    for path in [*PACKAGE.glob("*.py"), *PACKAGE.glob("*/*.py")]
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


def test_only_the_table_knows_the_single_systems():
    from torch_prime_sr._systems.table import SYSTEMS

    modules = {each.__module__ for each in SYSTEMS.values()}
    importers = {path for path, tree in TREES.items() for node in nodes(tree, ast.ImportFrom) if node.module in modules}
    assert importers == {Path("_systems/table.py")}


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


def test_the_package_and_the_help_load_neither_lightning_nor_numba():
    code = "import sys, torch_prime_sr._cli.main; sys.exit(bool({'lightning', 'numba'} & sys.modules.keys()))"
    assert subprocess.run([sys.executable, "-c", code], cwd=PACKAGE.parent).returncode == 0
