"""Which tests get the marker `clients` without asking for it."""

import inspect
from types import CodeType

from tests.support import node


def runs_a_client(item):
    """Whether the test, its parameters or its fixtures call into tests/support/node.py, however indirectly."""
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    fixtures = [definitions[-1].func for definitions in item._fixtureinfo.name2fixturedefs.values()]
    pending, seen = [item.function, *parameters, *fixtures], set()
    while pending:
        found = pending.pop()
        if found is node:
            return True
        if not (inspect.isfunction(found) or inspect.isclass(found)) or found in seen:
            continue
        seen.add(found)
        if found.__module__ == node.__name__:
            return True
        if found.__module__.startswith("tests."):
            pending += vars(found).values() if inspect.isclass(found) else _globals_used(found)
    return False


def _globals_used(function):
    function = inspect.unwrap(function)
    return [function.__globals__.get(name) for name in _names_in(function.__code__)]


def _names_in(code):
    inner = (_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)
