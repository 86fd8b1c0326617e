"""The systems' settings, read from their source. Importing it would load torch, and keep `--help` waiting."""

import ast
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).parents[1]


@dataclass(frozen=True)
class Setting:
    """A field of a system or of a recipe. Its default is `...` if it is required."""

    annotation: str
    default: Any
    text: str

    @property
    def is_list(self) -> bool:
        return self.annotation.removeprefix("Annotated[").startswith("list")

    @property
    def holds_several(self) -> bool:
        return self.is_list or self.annotation.startswith("dict")


@dataclass(frozen=True)
class Declared:
    """What a system's class says of itself."""

    about: str
    positional: str | None
    settings: dict[str, Setting]


class Declarations:
    """The classes of `_systems`."""

    def __init__(self) -> None:
        statements = _statements()
        self._classes = {each.name: each for each in statements if isinstance(each, ast.ClassDef)}
        self._constants = dict(_literals(statements))

    def systems(self) -> dict[str, Declared]:
        return {name: self._declared(each) for name, each in self._named("System").items()}

    def _named(self, base: str) -> dict[str, ast.ClassDef]:
        heirs = (each for each in self._classes.values() if self._classes[base] in self._lineage(each))
        return dict(sorted((own["name"], each) for each in heirs if "name" in (own := dict(_literals(each.body)))))

    def _lineage(self, node: ast.ClassDef) -> list[ast.ClassDef]:
        """Return the class after its ancestors, so that what it overrides comes first."""
        parents = (self._classes.get(ast.unparse(base)) for base in reversed(node.bases))
        return [*(each for parent in parents if parent for each in self._lineage(parent)), node]

    def _attributes(self, node: ast.ClassDef) -> dict[str, Any]:
        return {name: value for each in self._lineage(node) for name, value in _literals(each.body)}

    def _declared(self, node: ast.ClassDef) -> Declared:
        own = self._attributes(node)
        recipes = {
            name: recipe
            for name, recipe in self._named("Recipe").items()
            if own["family"] in self._attributes(recipe)["families"]
        }
        parts = [*["ModelSettings"] * bool(recipes), *own["parts"], "Method", "RunSettings"]
        settings = self._settings(node) | {
            name: setting for part in parts for name, setting in self._settings(self._classes[part]).items()
        }
        settings |= {name: replace(settings[name], default=value) for name, value in own["defaults"].items()}
        if recipes:
            text = f"The wavefunction: {', '.join(recipes)}, or your own class as file.py:Class or module:Class."
            is_auto = settings["model"].default == "auto"
            settings["model"] = replace(settings["model"], text=f"{text} {settings['model'].text * is_auto}".strip())
        for name, other in (pair for recipe in recipes.values() for pair in self._settings(recipe).items()):
            if other.text not in (first := settings.setdefault(name, other)).text:
                default = other.default if other.default == first.default else None
                settings[name] = replace(first, default=default, text=f"{first.text} {other.text}")
        return Declared(" ".join((ast.get_docstring(node) or "").split()), own["positional"], settings)

    def _settings(self, node: ast.ClassDef) -> dict[str, Setting]:
        found = {}
        for field, after in (pair for each in self._lineage(node) for pair in pairwise(each.body)):
            if isinstance(field, ast.AnnAssign) and isinstance(after, ast.Expr):
                annotation, text = ast.unparse(field.annotation), " ".join(ast.literal_eval(after.value).split())
                if not annotation.startswith("ClassVar"):
                    found[ast.unparse(field.target)] = Setting(annotation, self._value(field.value), text)
        return found

    def _value(self, node: ast.expr | None) -> Any:
        if isinstance(node, ast.Name):
            return self._constants[node.id]
        return ... if node is None else None if isinstance(node, ast.Call) else ast.literal_eval(node)


@cache
def _statements() -> list[ast.stmt]:
    files = [*sorted(_PACKAGE.glob("_systems/**/*.py")), _PACKAGE / "_optim" / "settings.py"]
    return [statement for file in files for statement in ast.parse(file.read_bytes()).body]


def _literals(statements: list[ast.stmt]) -> Iterator[tuple[str, Any]]:
    """Yield the constants and class variables that are literals, and the `parts` of a system as the classes' names."""
    for statement in statements:
        if isinstance(statement, ast.Assign):
            name, value = ast.unparse(statement.targets[0]), statement.value
        elif (
            isinstance(statement, ast.AnnAssign) and statement.value and "ClassVar" in ast.unparse(statement.annotation)
        ):
            name, value = ast.unparse(statement.target), statement.value
        else:
            continue
        with suppress(ValueError):
            is_parts = name == "parts" and isinstance(value, ast.Tuple)
            yield name, re.findall(r"\w+", ast.unparse(value)) if is_parts else ast.literal_eval(value)
