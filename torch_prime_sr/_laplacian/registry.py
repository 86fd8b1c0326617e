"""The tables of rules, by the names of torch's operations.

A rule gets the operation's result and then its arguments, among which those that depend on the positions are `Dual`.
It returns the result's jet, a jet for each result, or None for a constant. A rewrite gets the plain arguments, and
computes the result through other operations. Either may return `NotImplemented`, which leaves the general rule.
"""

from collections.abc import Callable
from typing import Any, TypeVar

Function = TypeVar("Function", bound=Callable[..., Any])

RULES: dict[str, Callable[..., Any]] = {}
REWRITES: dict[str, Callable[..., Any]] = {}


class NoRuleError(Exception):
    """The forward pass cannot follow what the message names."""


def rule(*names: str) -> Callable[[Function], Function]:
    return _entering(RULES, names)


def rewrite(*names: str) -> Callable[[Function], Function]:
    return _entering(REWRITES, names)


def _entering(table: dict[str, Callable[..., Any]], names: tuple[str, ...]) -> Callable[[Function], Function]:
    def enter(function: Function) -> Function:
        table.update(dict.fromkeys(names, function))
        return function

    return enter
