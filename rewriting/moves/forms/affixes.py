"""A move that puts constant text around a value: `{path: $p, path: /^[^\\/]/} => {path: concat("/", $p)}`."""

from rewriting.language.syntax import Call, Variable
from rewriting.logic.goals import Literal


def variable_of(call: Call) -> Variable | None:
    """The one argument of a `concat` that is no constant."""
    others = [argument for argument in call.arguments if not isinstance(argument, Literal)]
    return others[0] if call.function == "concat" and len(others) == 1 and isinstance(others[0], Variable) else None


def stripped(call: Call, text: str) -> str:
    """What the variable must be, if anything makes the call give this text: "/docs" comes from "docs"."""
    texts = [argument.value if isinstance(argument, Literal) else None for argument in call.arguments]
    at = texts.index(None)
    prefix, suffix = "".join(filter(None, texts[:at])), "".join(filter(None, texts[at + 1 :]))
    return text.removeprefix(prefix).removesuffix(suffix)
