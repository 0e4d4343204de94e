"""Printing the documents that moves leave alone, for `check` and `migrate`."""

from collections.abc import Mapping
from typing import Any, Final

from proxy.migrating.findings import Finding
from proxy.migrating.survey import MoveEffect
from proxy.terminal.output import Part, line_of, say, table
from proxy.terminal.write_shell import shortened
from rewriting.language.move_syntax import Move

_LONGEST_ID: Final = 60


def left_alone(effects: Mapping[Move, MoveEffect]) -> dict[str, Finding]:
    return {
        f"{line_of(move.position)} {what}": finding
        for move, effect in effects.items()
        for what, finding in (("would overwrite a value", effect.conflicts), ("cannot convert", effect.failures))
    }


def show_findings(title: str, findings: Mapping[str, Finding]) -> None:
    rows: list[list[Part]] = [
        [f"{finding.count:,}", reason, (f"_id: {_samples(finding)}", "cyan")]
        for reason, finding in findings.items()
        if finding
    ]
    if rows:
        say((title, "bold"))
        table(rows, right=[0])
        say()


def _samples(finding: Finding) -> str:
    shown = [shortened(id, _LONGEST_ID) for id in finding.samples]
    return ", ".join(shown + ["..."] * (finding.count > len(shown)))


def finding_as_data(finding: Finding) -> dict[str, Any]:
    return {"count": finding.count, "samples": finding.samples}


def effect_as_data(effect: MoveEffect) -> dict[str, Any]:
    left = {"conflicts": finding_as_data(effect.conflicts), "failedConversions": finding_as_data(effect.failures)}
    return {"fires": effect.fires, **left}
