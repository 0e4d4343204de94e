"""Every setting, and where it comes from: a flag, else a MONGOREASON_* variable, else the TOML file, else a default."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, get_args

from proxy.base.errors import UserError
from proxy.base.text_files import read_text
from proxy.wire.frames import MAX_MESSAGE_BYTES

FORMAT_VERSION = 1
_VARIABLE_PREFIX = "MONGOREASON_"
_MOST_WORKERS = 256

SummaryKind = Literal["depth", "label", "path", "prefix"]
PlanChoice = Literal["auto", "direct", "fanout"]
JoinEngine = Literal["duckdb", "flink"]
LogLevel = Literal["debug", "info", "warning", "error"]
LogFormat = Literal["auto", "text", "json"]


class Address(NamedTuple):
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        return self.host in ("localhost", "::1") or self.host.startswith("127.")

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _default_state_dir() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "mongoreason"


@dataclass(frozen=True)
class Settings:
    """docs/configuration.md describes each field. Sizes are in bytes, and times in seconds unless named otherwise."""

    rules: tuple[Path, ...] = ()
    upstream: str | None = field(default=None, repr=False)  # It may hold a password.
    state_dir: Path = field(default_factory=_default_state_dir)
    listen: Address = Address("127.0.0.1", 27018)  # noqa: RUF009 (a tuple is immutable)
    advertise: Address | None = None
    member_ports: range | None = None
    workers: int = 1
    always: tuple[str, ...] = ()
    reason_writes: tuple[str, ...] = ()
    show_inferred: tuple[str, ...] = ()
    as_version: int | None = None
    """The setting `as`."""
    store: int | None = None
    summary: SummaryKind = "prefix"
    partition: tuple[str, ...] = ()
    sole_writer: bool = False
    ontology: tuple[str, ...] = ()
    plan: PlanChoice = "auto"
    tls_cert: Path | None = None
    tls_key: Path | None = None
    tls_ca: Path | None = None
    max_connections: int = 5000
    max_message_bytes: int = MAX_MESSAGE_BYTES
    max_cursors: int = 1000
    max_buffered_bytes: int = 256 * 2**20
    cursor_timeout: float = 600.0
    join_memory: int = 2**30
    engine: JoinEngine = "duckdb"
    flink: str | None = None
    flink_slots: int | None = None
    flink_staging: Path | None = None
    drain_timeout: float = 10.0
    metrics: Address | None = None
    slow_ms: int = 100
    log_level: LogLevel = "info"
    log_format: LogFormat = "auto"

    def client_options(self) -> dict[str, Any]:
        """Picklable arguments for a `MongoClient` or `AsyncMongoClient` on the upstream account.

        With an embedded mongod, use the settings that `proxy.authoring.open_upstream.open_upstream` yields.
        """
        if self.upstream is None:
            raise RuntimeError("the embedded mongod has not been opened")
        options: dict[str, Any] = {"host": self.upstream, "appname": "mongoreason"}
        if "serverselectiontimeoutms=" not in self.upstream.lower():
            options["serverSelectionTimeoutMS"] = 5000
        return options


def load_settings(config: Path | str | None = None, **flags: object) -> Settings:
    """Combine the sources. A flag that is None or an empty list was not given. Raises `UserError`."""
    config = config or os.environ.get(f"{_VARIABLE_PREFIX}CONFIG")
    values = _from_file(_path(config)) if config else {}
    values |= _from_environment(os.environ)
    for name, value in flags.items():
        if value not in (None, [], ()):
            values[name] = _read(name, value, "--" + name.replace("_", "-"))
    if "as" in values:
        values["as_version"] = values.pop("as")
    settings = Settings(**values)
    if settings.tls_cert is None and (settings.tls_key or settings.tls_ca):
        raise UserError("--tls-key and --tls-ca need --tls-cert")
    if settings.sole_writer and settings.workers > 1:
        raise UserError("--sole-writer needs one process to see every write: drop --workers, or use a replica set")
    return settings


def _from_file(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UserError(f"{path} is not valid TOML: {error}{_look_alike(text, error)}") from error
    version = table.pop("version", FORMAT_VERSION)
    if isinstance(version, str):
        raise UserError(f"{path}: version must be a number, without quotes: write version = {FORMAT_VERSION}")
    if version != FORMAT_VERSION:
        raise UserError(f"{path} has format version {version!r}, and this release reads version {FORMAT_VERSION}")
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in _READERS:
            raise UserError(f"{path}: unknown setting {key!r}{_suggestion(name, _READERS)}")
        if name in values:
            raise UserError(f"{path}: {name} is set twice")
        values[name] = _relative_to(path.parent, name, _read(name, value, f"{path}: {key}"))
    return values


def _look_alike(text: str, error: tomllib.TOMLDecodeError) -> str:
    """Names what a word processor or a web page may have left on the faulty line."""
    number = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(number[1]) - 1] if number else ""
    if any(quote in line for quote in "“”„‘’"):
        return "; that line has curly quotes, and TOML needs straight ones"
    return "; that line has a no-break space" if "\N{NO-BREAK SPACE}" in line else ""


def _relative_to(folder: Path, name: str, value: object) -> object:
    """Paths in a configuration file start from its own folder."""
    if isinstance(value, Path):
        return folder / value
    if name in ("rules", "ontology") and isinstance(value, tuple):
        return tuple(_relative_to(folder, name, item) for item in value)
    if name == "ontology" and isinstance(value, str):
        database, _, file = value.partition("=")
        return f"{database}={folder / Path(file).expanduser()}" if file else value
    return value


def _from_environment(environment: Mapping[str, str]) -> dict[str, Any]:
    for variable in environment:
        name = variable.removeprefix(_VARIABLE_PREFIX).lower()
        # Only near misses: Kubernetes sets MONGOREASON_PORT and the like for a service of that name.
        if variable.startswith(_VARIABLE_PREFIX) and name not in _READERS:
            for meant in difflib.get_close_matches(name, _READERS, n=1, cutoff=0.85):
                raise UserError(f"unknown variable {variable}; did you mean {_VARIABLE_PREFIX}{meant.upper()}?")
    values = {}
    for name in _READERS:
        variable = _VARIABLE_PREFIX + name.upper()
        if text := environment.get(variable):
            repeatable = getattr(Settings, name, None) == ()
            values[name] = _read(name, [item.strip() for item in text.split(",")] if repeatable else text, variable)
    return values


def _read(name: str, value: object, source: str) -> object:
    try:
        return _READERS[name](value)
    except ValueError as expected:
        found = "" if name == "upstream" else f", not {value!r}"
        raise UserError(f"{source} must be {expected}{found}") from None


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""


# A reader takes a TOML value or a string, and raises ValueError with what it expected.
_Reader = Callable[[object], object]


def _text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError("text")
    return value


def _path(value: object) -> Path:
    return Path(os.path.expanduser(value if isinstance(value, Path) else _text(value)))


def _uri(value: object) -> str:
    if not isinstance(value, str) or not value.startswith(("mongodb://", "mongodb+srv://")):
        raise ValueError("a URI that begins with mongodb:// or mongodb+srv://")
    return value


def _address(value: object) -> Address:
    match = re.fullmatch(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):([0-9]{1,5})", str(value))
    if not match or int(match[3]) > 65535:
        raise ValueError("HOST:PORT, such as 127.0.0.1:27018")
    return Address(match[1] or match[2], int(match[3]))


def _ports(value: object) -> range:
    if value == "none":
        return range(0)
    match = re.fullmatch(r"([0-9]{1,5})-([0-9]{1,5})", str(value))
    if not match or not 0 < int(match[1]) <= int(match[2]) <= 65535:
        raise ValueError("FIRST-LAST, such as 27019-27025, or none")
    return range(int(match[1]), int(match[2]) + 1)


def _workers(value: object) -> int:
    if not str(value).isdecimal() or not 1 <= int(str(value)) <= _MOST_WORKERS:
        raise ValueError(f"a whole number from 1 to {_MOST_WORKERS}")
    return int(str(value))


def _switch(value: object) -> bool:
    word = str(value).lower()
    if word not in ("true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("true or false")
    return word in ("true", "yes", "on", "1")


def _whole(least: int) -> _Reader:
    def read(value: object) -> int:
        if not str(value).isdecimal() or int(str(value)) < least:
            raise ValueError(f"a whole number, {least} or more")
        return int(str(value))

    return read


def _seconds(value: object) -> float:
    try:
        seconds = float(str(value))
    except ValueError:
        seconds = math.nan
    if not 0 < seconds < math.inf:
        raise ValueError("a positive number of seconds")
    return seconds


def _size(value: object) -> int:
    match = re.fullmatch(r"([0-9]+(?:\.[0-9]+)?) ?(?:([kmgt])(i?))?b?", str(value).lower())
    if match:
        power = " kmgt".index(match[2] or " ")
        if size := int(float(match[1]) * (1024 if match[3] else 1000) ** power):
            return size
    raise ValueError("a size, such as 1048576, 48MB or 1GiB")


def _message_size(value: object) -> int:
    if not 2**14 <= (size := _size(value)) <= MAX_MESSAGE_BYTES:
        raise ValueError("between 16KiB and 48MB")
    return size


def _one_of(choices: object) -> _Reader:
    def read(value: object) -> object:
        if value not in get_args(choices):
            raise ValueError("one of " + ", ".join(get_args(choices)))
        return value

    return read


def _several(read: _Reader) -> _Reader:
    return lambda value: tuple(map(read, value if isinstance(value, list | tuple) else [value]))


_READERS: dict[str, _Reader] = {
    "rules": _several(_path),
    "upstream": _uri,
    "state_dir": _path,
    "listen": _address,
    "advertise": _address,
    "member_ports": _ports,
    "workers": _workers,
    "always": _several(_text),
    "reason_writes": _several(_text),
    "show_inferred": _several(_text),
    "as": _whole(1),
    "store": _whole(1),
    "summary": _one_of(SummaryKind),
    "partition": _several(_text),
    "sole_writer": _switch,
    "ontology": _several(_text),
    "plan": _one_of(PlanChoice),
    "tls_cert": _path,
    "tls_key": _path,
    "tls_ca": _path,
    "max_connections": _whole(1),
    "max_message_bytes": _message_size,
    "max_cursors": _whole(1),
    "max_buffered_bytes": _size,
    "cursor_timeout": _seconds,
    "join_memory": _size,
    "engine": _one_of(JoinEngine),
    "flink": _text,
    "flink_slots": _whole(1),
    "flink_staging": _path,
    "drain_timeout": _seconds,
    "metrics": _address,
    "slow_ms": _whole(0),
    "log_level": _one_of(LogLevel),
    "log_format": _one_of(LogFormat),
}
