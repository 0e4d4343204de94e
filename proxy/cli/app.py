"""The table of subcommands, and what becomes of their errors.

A subcommand raises for a user's mistake, and `run` turns that into one message and exit code 1. Exit code 2 is a
wrong command line, and 130 is Ctrl-C.
"""

import importlib
import importlib.metadata
import logging
import signal
import sys
from typing import Annotated

import typer
from pymongo.errors import PyMongoError

from proxy.base.errors import CommandError, UserError
from proxy.terminal.mistakes import describe
from rewriting.base.errors import RewritingError

COMMANDS = ("demo", "serve", "load", "paths", "check", "explain", "why", "find", "report", "index", "migrate", "query")


def _print_version(wanted: bool) -> None:
    if wanted:
        print("mongoreason", importlib.metadata.version("mongoreason"))
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """A MongoDB proxy that answers queries as if rules had been applied to every document."""


def run() -> None:
    app = typer.Typer(
        callback=_overview,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    # Importing every command would slow down the one that is wanted.
    for name in [name for name in sys.argv[1:2] if name in COMMANDS] or COMMANDS:
        app.command(name)(getattr(importlib.import_module(f"proxy.cli.{name}"), name))
    # A command that runs the proxy's handler does not print its log. `serve` sets up a log of its own.
    for package in ("proxy", "summaries"):
        logging.getLogger(package).addHandler(logging.NullHandler())
    # Raise on SIGTERM as on Ctrl-C, so that whatever a command has opened is closed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        app(prog_name="mongoreason")
    except (UserError, CommandError, RewritingError, PyMongoError, OSError) as mistake:
        print(describe(mistake), file=sys.stderr)
        sys.exit(1)
