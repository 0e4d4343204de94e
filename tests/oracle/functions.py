"""A rule's functions, by asking MongoDB for the bare expression of that name."""

import bson
from bson import CodecOptions, DatetimeConversion
from pymongo.errors import OperationFailure

WIDE_DATES = CodecOptions(datetime_conversion=DatetimeConversion.DATETIME_AUTO)
_EXPRESSIONS = {
    "trim": lambda text: {"$trim": {"input": text}},
    "parseDate": lambda text, format: {"$dateFromString": {"dateString": text, "format": format}},
    "formatDate": lambda date, format: {"$dateToString": {"date": date, "format": format}},
    "day": lambda date: {"$dayOfMonth": [date]},
    "replace": lambda text, old, new: {"$replaceAll": {"input": text, "find": old, "replacement": new}},
    "split": lambda text, separator, position: {"$arrayElemAt": [{"$split": [text, separator]}, position]},
    "capture": lambda text, regex: {
        "$let": {
            "vars": {"found": {"$regexFind": {"input": text, "regex": regex}}},
            "in": {"$first": "$$found.captures"},
        }
    },
}


def bare_expression(name, arguments):
    """The function as the manual defines it, with no guard against failing."""
    return _EXPRESSIONS[name](*arguments) if name in _EXPRESSIONS else {f"${name}": list(arguments)}


class Calculator:
    """`calculator(name, arguments)` is the result, or None where the function fails or gives null."""

    def __init__(self, client):
        # An error may quote half a character.
        self._database = client.get_database("oracle", WIDE_DATES.with_options(unicode_decode_error_handler="replace"))
        self._known = {}

    def __call__(self, name, arguments):
        key = bson.encode({name: arguments})
        if key not in self._known:
            self._known[key] = self._ask(name, arguments)
        return self._known[key]

    def _ask(self, name, arguments):
        fields = {f"a{number}": {"$literal": argument} for number, argument in enumerate(arguments)}
        expression = bare_expression(name, [f"${field}" for field in fields])
        try:
            return self._database.aggregate([{"$documents": [fields]}, {"$project": {"r": expression}}]).next().get("r")
        except OperationFailure:
            return None
