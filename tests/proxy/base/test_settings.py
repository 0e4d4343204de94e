import inspect
import json
import logging
import re
import socket
from dataclasses import fields
from pathlib import Path

import pytest
from pymongo.errors import ServerSelectionTimeoutError

from proxy.base.errors import UserError
from proxy.base.logs import configure_logging
from proxy.base.settings import Settings, load_settings
from proxy.cli.serve import serve
from tests.support.cli import run_cli

ROOT = Path(__file__).parents[3]

pytestmark = pytest.mark.usefixtures("clean_environment")


def test_a_flag_beats_a_variable_which_beats_the_file(tmp_path, monkeypatch):
    config = tmp_path / "settings.toml"
    text = 'version = 1\r\nslow-ms = 1\r\nmax_cursors = 1\r\njoin_memory = "1.5KiB"\r\nsole_writer = true\r\n'
    config.write_bytes(text.encode("utf-16"))
    for name, value in {"CONFIG": config, "SLOW_MS": 2, "MAX_CURSORS": 2, "ALWAYS": "a.*, b.c"}.items():
        monkeypatch.setenv(f"MONGOREASON_{name}", str(value))
    assert load_settings(slow_ms=0, always=[], sole_writer=None) == Settings(
        slow_ms=0, max_cursors=2, join_memory=1536, sole_writer=True, always=("a.*", "b.c")
    )


def test_a_misspelt_variable_is_refused_and_an_unrelated_one_is_not(monkeypatch):
    monkeypatch.setenv("MONGOREASON_SERVICE_PORT", "27018")
    assert load_settings() == Settings()
    monkeypatch.setenv("MONGOREASON_UPSTEAM", "mongodb://127.0.0.1")
    with pytest.raises(UserError, match="did you mean MONGOREASON_UPSTREAM"):
        load_settings()


def test_the_default_address_is_loopback():
    assert load_settings().listen.is_loopback
    assert load_settings(listen="[::1]:1").listen.is_loopback
    assert not load_settings(listen="0.0.0.0:1").listen.is_loopback


def test_paths_in_a_file_start_from_its_folder(tmp_path):
    (tmp_path / "c.toml").write_text('rules = "a.rules"\nontology = ["db=o.dlgp"]\nstate_dir = "/var/x"\n')
    assert load_settings(tmp_path / "c.toml") == Settings(
        rules=(tmp_path / "a.rules",), ontology=(f"db={tmp_path}/o.dlgp",), state_dir=Path("/var/x")
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('upstrem = "x"', "unknown setting 'upstrem'; did you mean 'upstream'"),
        ("[limits]\nmax_cursors = 1", "unknown setting 'limits'"),
        ("version = 2", "format version 2"),
        ('version = "1"', "without quotes: write version = 1"),
        ("listen = ", "not valid TOML"),
        ("slow_ms = 1\nrules = [“a.rules”]", "curly quotes"),
        ("slow_ms\N{NO-BREAK SPACE}= 1", "no-break space"),
        ("listen = 27018", "listen must be HOST:PORT"),
        ('listen = "localhost:70000"', "listen must be HOST:PORT"),
        ("max_cursors = 0", "1 or more"),
        ("max_cursors = true", "whole number"),
        ("cursor_timeout = nan", "positive number"),
        ('join_memory = "lots"', "must be a size"),
        ('max_message_bytes = "1GB"', "48MB"),
        ('summary = "paths"', "one of depth, label, path, prefix"),
        ("rules = [1]", "must be text"),
        ("slow_ms = 1\nslow-ms = 2", "set twice"),
        ('tls_ca = "ca.pem"', "need --tls-cert"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, text, message):
    (tmp_path / "c.toml").write_text(text, encoding="utf-8")
    with pytest.raises(UserError, match=re.escape(message)):
        load_settings(tmp_path / "c.toml")


def test_every_setting_has_a_flag_and_a_row_in_the_manual():
    names = {field.name for field in fields(Settings)}
    of_query = {"engine", "flink", "flink_slots", "flink_staging"}
    assert set(inspect.signature(serve).parameters) - {"context", "config"} == names - of_query
    names = names - {"as_version"} | {"as"}  # Python keeps that word for itself.
    assert set(re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "configuration.md").read_text(), re.MULTILINE)) == names
    shown = run_cli("serve", "--help").stdout + run_cli("query", "--help").stdout
    assert [name for name in names if f"--{name.replace('_', '-')} " not in shown] == []


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--upstream", "localhost:27017"], "begins with mongodb://"),
        (["--upstream", "mongodb://127.0.0.1:port"], "not a valid URI"),
        (["--upstream", "mongodb://ann:my/secret@127.0.0.1:{closed}"], "percent-encode"),
        (["--upstream", "mongodb://127.0.0.1:{closed}/?tsl=true"], "Unknown option"),
        (["--upstream", "mongodb://127.0.0.1:{closed}/?tlsCAFile={missing}"], "--upstream: The tlscafile file"),
        (["--upstream", "mongodb://ann:secret@127.0.0.1:{closed}/?serverSelectionTimeoutMS=200"], "cannot reach"),
        (["--listen", "127.0.0.1:{taken}"], "Address already in use"),
        (["--metrics", "127.0.0.1:{taken}"], "Address already in use"),
        (["--rules", "{missing}"], "No such file"),
        (["--rules", "{bad_rules}"], "bad.rules:1:"),
        (["--config", "{missing}"], "No such file"),
        (["--tls-cert", "{bad_rules}"], "cannot load a PEM certificate"),
        (["--partition", "shop.orders=colour"], "colour"),
        (["--ontology", "no-database"], "DATABASE=FILE"),
    ],
)
def test_a_mistake_gets_one_message_and_exit_code_1(standalone, tmp_path, arguments, message):
    (tmp_path / "bad.rules").write_text("phone -> -> contact")
    with socket.create_server(("127.0.0.1", 0)) as taken, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        values = {"taken": taken.getsockname()[1], "closed": closed.getsockname()[1]}
        values |= {"missing": tmp_path / "missing", "bad_rules": tmp_path / "bad.rules"}
        defaults = ["--upstream", standalone.uri, "--state-dir", tmp_path, "--listen", "127.0.0.1:0"]
        result = run_cli("serve", *defaults, *(argument.format(**values) for argument in arguments))
    assert (result.returncode, result.stdout) == (1, "")
    assert message in result.stderr
    assert "secret" not in result.stderr


def test_an_unknown_flag_gets_exit_code_2():
    result = run_cli("serve", "--rule", "x")
    assert result.returncode == 2
    assert "--rules" in result.stderr


@pytest.mark.parametrize("form", ["text", "json"])
def test_logs_hide_passwords_and_keep_text_from_acting(capsys, monkeypatch, form):
    monkeypatch.setattr(logging.root, "handlers", [])
    configure_logging("info", form)
    fields = {"uri": "mongodb://ann:hunter2@host/?tlsCertificateKeyFilePassword=hunter2", "key": "a\x1b[2J\x9b\nb"}
    logging.getLogger("proxy.test").info("an event", extra=fields)
    logging.captureWarnings(False)
    (line,) = capsys.readouterr().err.splitlines()
    assert "mongodb://***@host" in line
    assert "hunter2" not in line
    assert line.isprintable()
    if form == "json":
        assert json.loads(line)["key"] == fields["key"]


@pytest.mark.parametrize(("logger", "has_traceback"), [("pymongo.client", False), ("proxy.test", True)])
def test_an_outage_in_the_drivers_background_is_logged_without_a_traceback(capsys, monkeypatch, logger, has_traceback):
    monkeypatch.setattr(logging.root, "handlers", [])
    configure_logging("info", "json")
    logging.getLogger(logger).error("an event", exc_info=ServerSelectionTimeoutError("no member answers"))
    logging.captureWarnings(False)
    line = capsys.readouterr().err
    assert "no member answers" in line
    assert ("traceback" in json.loads(line)) == has_traceback
