"""Reads that MongoDB answers in two ways, depending on its plan, in the form that takes no shortcut.

- It may project before it sorts, and `[{y: "a"}, 1]` then sorts by `y` as "a", no longer as null.
- It may run the first stages on another engine, whose `$elemMatch` does not look into `[[]]`, and whose `$lookup` turns
  MinKey and MaxKey into subdocuments.
- `$graphLookup` remembers what a value led to for earlier documents, less those that null found by a missing key.
"""

_BARRIER = {"$replaceWith": "$$ROOT"}


def restated(command):
    """It means the same as the command."""
    if "pipeline" in command:
        stages = [each for stage in command["pipeline"] for each in (*_alone(stage), _BARRIER)]
        return command | {"pipeline": stages[:-1]}
    return command | {"limit": command.get("limit") or 10**6} if "find" in command else command


def _alone(stage):
    if "$lookup" in stage:
        return [_BARRIER, stage]
    if "$graphLookup" not in stage:
        return [stage]
    one_by_one = {"let": {"one": "$$ROOT"}, "pipeline": [{"$documents": ["$$one"]}, stage], "as": "alone"}
    return [{"$lookup": one_by_one}, {"$replaceWith": {"$first": "$alone"}}]
