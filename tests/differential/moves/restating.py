"""Reads that MongoDB answers in two ways, depending on its plan, in the form that takes no shortcut.

- It may project before it sorts, and `[{y: "a"}, 1]` then sorts by `y` as "a", no longer as null.
- Before a `$group` it may match with another engine, whose `$elemMatch` does not look into `[[]]`.
- `$graphLookup` remembers what a value led to for earlier documents, less those that null found by a missing key.
"""

from tests.differential.runner import words_in

_BARRIER = {"$replaceWith": "$$ROOT"}


def restated(command):
    """It means the same as the command, and is the command if none of this concerns it."""
    if "pipeline" in command:
        return command | {"pipeline": [each for stage in command["pipeline"] for each in _stages(stage)]}
    if "find" in command and command.get("projection") and _is_dotted(command.get("sort", ())):
        return command | {"limit": command.get("limit") or 10**6}
    return command


def _is_dotted(sort):
    return any("." in key for key in sort)


def _stages(stage):
    if _is_dotted(stage.get("$sort", ())) or "$elemMatch" in words_in(stage.get("$match")):
        return [stage, _BARRIER]
    if "$graphLookup" in stage:
        alone = {"let": {"one": "$$ROOT"}, "pipeline": [{"$documents": ["$$one"]}, stage], "as": "alone"}
        return [{"$lookup": alone}, {"$replaceWith": {"$first": "$alone"}}]
    return [stage]
