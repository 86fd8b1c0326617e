"""The systems' settings, read from their source. Importing it would load torch, and keep `--help` waiting."""

import ast
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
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
    def holds_several(self) -> bool:
        return self.annotation.startswith(("list", "dict"))


@dataclass(frozen=True)
class Declared:
    """What a system's class says of itself."""

    about: str
    positional: str | None
    settings: dict[str, Setting]


class Declarations:
    """The classes of `_systems`."""

    def __init__(self) -> None:
        files = [*sorted(_PACKAGE.glob("_systems/**/*.py")), _PACKAGE / "_optim" / "settings.py"]
        statements = [each for file in files for each in ast.parse(file.read_bytes()).body]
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
        calls = (base for each in self._lineage(node) for base in each.bases if isinstance(base, ast.Call))
        families = {ast.literal_eval(call.args[0]) for call in calls}
        recipes = {
            name: each
            for name, each in self._named("Recipe").items()
            if families & {*self._attributes(each)["families"]}
        }
        settings = self._settings(node)
        if recipes:
            text = f"{', '.join(recipes)}, or your own class as file.py:Class or module:Class. {settings['model'].text}"
            settings["model"] = replace(settings["model"], text=text)
        for name, own in (each for recipe in recipes.values() for each in self._settings(recipe).items()):
            if own.text not in (first := settings.setdefault(name, own)).text:
                default = own.default if own.default == first.default else None
                settings[name] = replace(first, default=default, text=f"{first.text} {own.text}")
        return Declared(
            " ".join((ast.get_docstring(node) or "").split()), self._attributes(node).get("positional"), settings
        )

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


def _literals(statements: list[ast.stmt]) -> Iterator[tuple[str, Any]]:
    for each in statements:
        with suppress(ValueError):
            if isinstance(each, ast.Assign):
                yield ast.unparse(each.targets[0]), ast.literal_eval(each.value)
            elif isinstance(each, ast.AnnAssign) and each.value and "ClassVar" in ast.unparse(each.annotation):
                yield ast.unparse(each.target), ast.literal_eval(each.value)
