"""A move that puts constant text around a value: `{path: $p, path: /^[^\\/]/} => {path: concat("/", $p)}`."""

from rewriting.language.syntax import Call, Variable
from rewriting.logic.goals import Literal


def variable_of(call: Call) -> Variable | None:
    """The one argument of a `concat` that is no constant."""
    others = [argument for argument in call.arguments if not isinstance(argument, Literal)]
    return others[0] if call.function == "concat" and len(others) == 1 and isinstance(others[0], Variable) else None


def separator_of(call: Call) -> str:
    """The constant text that follows the first argument of a `concat`, if any does."""
    following = call.arguments[1] if call.arguments[1:] else None
    return following.value if isinstance(following, Literal) and isinstance(following.value, str) else ""


def around(call: Call) -> tuple[str, str]:
    """The text before the variable, and the text after it."""
    texts = [argument.value if isinstance(argument, Literal) else None for argument in call.arguments]
    at = texts.index(None)
    return "".join(filter(None, texts[:at])), "".join(filter(None, texts[at + 1 :]))


def stripped(call: Call, text: str) -> str:
    """What the variable must be, if anything makes the call give this text: "/docs" comes from "docs"."""
    prefix, suffix = around(call)
    return text.removeprefix(prefix).removesuffix(suffix)
