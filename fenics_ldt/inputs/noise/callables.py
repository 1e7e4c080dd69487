"""The Constants that a user's Python function reads."""

import inspect
from functools import partial

import firedrake as fd

from ...fem.forms import Parameter, is_uniform

_DEPTH = 4  # Levels of closures and containers to search. It ends cycles, and keeps out of whole libraries.
_LONGEST_CONTAINER = 100  # A longer one is taken for data, and is not searched.


def _reachable(item: object) -> list[object]:
    if isinstance(item, partial):
        return [item.func, *item.args, *item.keywords.values()]
    if inspect.ismethod(item):
        return [item.__func__, item.__self__]
    if inspect.isfunction(item):
        try:
            names = inspect.getclosurevars(item)
        except ValueError:  # A variable that it closes over is not set yet.
            return []
        defaults = [*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values()]
        return [*names.nonlocals.values(), *names.globals.values(), *defaults]
    if isinstance(item, list | tuple | dict) and len(item) <= _LONGEST_CONTAINER:
        return list(item.values() if isinstance(item, dict) else item)
    return []


def constants_in(function: object) -> list[Parameter]:
    """Those that it names, directly or through other functions. Any other change is noticed by its values."""
    found: dict[int, Parameter] = {}
    owner = getattr(function, "__self__", function)
    level = [function, *([] if inspect.ismodule(owner) else getattr(owner, "__dict__", {}).values())]
    for _ in range(_DEPTH):
        found.update(
            (id(each), each) for each in level if isinstance(each, fd.Constant | fd.Function) and is_uniform(each)
        )
        level = [each for item in level for each in _reachable(item)]
    return list(found.values())
