"""One line per event on standard error: text for a terminal, JSON for anything else.

Log with the standard library, a constant message and the particulars as fields:
`log.info("slow query", extra={"namespace": namespace, "ms": 120})`.
"""

import json
import logging
import re
import sys
from datetime import UTC, datetime

from pymongo.errors import ConnectionFailure

from proxy.base.settings import LogFormat, LogLevel

_STANDARD_ATTRIBUTES = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_USER_INFO = re.compile(r"(mongodb(?:\+srv)?://)[^\s\"]*@")
_SECRET_OPTION = re.compile(r"((?:password|token|secret)[=:])[^&\s\"\\]+", re.IGNORECASE)


def configure_logging(level: LogLevel, form: LogFormat) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(as_text=form == "text" or (form == "auto" and sys.stderr.isatty())))
    # Libraries stay at "warning": pymongo's debug lines hold whole commands.
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    for package in ("proxy", "summaries"):
        logging.getLogger(package).setLevel(level.upper())


def without_secrets(text: str) -> str:
    """Hide the credentials of any MongoDB URI in the text."""
    return _SECRET_OPTION.sub(r"\1***", _USER_INFO.sub(r"\1***@", text))


def printable(text: str) -> str:
    """Spell out control characters other than line ends and tabs, which would otherwise act on a terminal."""
    return "".join(c if c.isprintable() or c in "\n\t" else ascii(c)[1:-1] for c in text)


class _Formatter(logging.Formatter):
    def __init__(self, as_text: bool) -> None:
        super().__init__()
        self._as_text = as_text

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        level, event = record.levelname.lower(), record.getMessage()
        fields = {key: value for key, value in vars(record).items() if key not in _STANDARD_ATTRIBUTES}
        trace = {}
        if record.exc_info and record.name.startswith("pymongo") and isinstance(record.exc_info[1], ConnectionFailure):
            fields["reason"] = str(record.exc_info[1])  # An outage has met the driver's housekeeping. That is no bug.
        elif record.exc_info:
            trace["traceback"] = self.formatException(record.exc_info)
        if not self._as_text:
            line = {"time": time, "level": level, "event": event, **fields, **trace}
            return without_secrets(json.dumps(line, default=str))
        pairs = [f"{key}={json.dumps(value, default=str, ensure_ascii=False)}" for key, value in fields.items()]
        first_line = " ".join([time, f"{level:7}", event.replace("\n", "\n    "), *pairs])
        return printable(without_secrets("\n".join([first_line, *trace.values()])))
