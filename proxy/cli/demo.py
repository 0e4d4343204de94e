"""`mongoreason demo`."""

import os
import shlex
import signal
import tempfile
import threading
from importlib import resources
from pathlib import Path
from typing import Annotated, Any, Final

import typer
from bson import json_util
from pymongo import MongoClient
from pymongo.collection import Collection

from proxy.authoring.open_upstream import open_upstream
from proxy.base.logs import configure_logging
from proxy.base.settings import Address, Settings, load_settings
from proxy.embedded import free_port
from proxy.terminal.options import JsonOption, option
from proxy.terminal.output import counted, heading, print_json, say
from proxy.terminal.write_shell import one_line

_DATA: Final = resources.files(__package__) / "demo_data"
_FILTER: Final = {"email": "ann@example.com"}
_SCHEMA_KEYS: Final = {"email": 1, "customer.email": 1, "buyer.contacts": 1}
_FIND: Final = f"db.orders.find({one_line(_FILTER)}, {{_id: 1}})"
_UNCHANGED: Final = f"db.customers.findOne({one_line(_FILTER)})"
_TO_TRY: Final = (
    'db.customers.updateOne({email: "cho@example.com"}, {$set: {vip: true}})',
    'db.orders.find({paid: true}, {name: 1, item: 1}).comment("reasoning")',
    'db.orders.distinct("email", {$reasoning: true})',
)


def demo(
    then_exit: Annotated[bool, typer.Option("--exit", help="Stop after showing the queries.")] = False,
    listen: Annotated[
        str | None,
        option("--listen", "HOST:PORT", "Where clients connect.", default=f"{Settings.listen}, or else a free port"),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Show a query under moves ("instead") and one under rules ("also"), then stay up for you to try others.

    The data lives in an embedded mongod in a temporary folder. Ctrl-C stops both and removes the folder.
    """
    # Imported here, so that other commands and --help start quickly.
    from proxy.commands.dispatcher import Dispatcher
    from proxy.server.lifecycle import run_server

    address = load_settings(listen=listen).listen
    if listen is None and address == Settings.listen:
        address = address._replace(port=0 if then_exit else free_port(address.port))
    configure_logging("warning", "text")
    with tempfile.TemporaryDirectory(prefix="mongoreason-demo-") as temporary:
        folder = Path(temporary)
        (folder / "shop.rules").write_bytes((_DATA / "shop.rules").read_bytes())
        (folder / "demo.toml").write_text('rules = ["shop.rules"]\nstate_dir = "."\n')
        # The demo inserts documents, so it ignores the user's other settings, above all a configured upstream.
        own = Settings(rules=(folder / "shop.rules",), state_dir=folder, listen=address, always=("shop.customers",))
        with open_upstream(own) as settings:
            _insert_samples(settings)
            tour = _Tour(folder, then_exit, as_json)
            run_server(settings, lambda: Dispatcher(settings, settings.client_options()["host"]), tour.start)
            if tour.failure is not None:
                raise tour.failure


def _insert_samples(settings: Settings) -> None:
    client: MongoClient[Any]
    with MongoClient(**settings.client_options()) as client:
        for collection in ("customers", "orders"):
            lines = (_DATA / f"{collection}.jsonl").read_text(encoding="utf-8").splitlines()
            client.shop[collection].insert_many(map(json_util.loads, lines))


class _Tour:
    """Runs the demo's queries through an ordinary driver. That blocks, so it has a thread beside the event loop."""

    def __init__(self, folder: Path, then_exit: bool, as_json: bool) -> None:
        self._folder = folder
        self._then_exit = then_exit
        self._as_json = as_json
        self.failure: BaseException | None = None

    def start(self, address: Address) -> None:
        threading.Thread(target=self._run, args=[f"mongodb://{address}/shop"], daemon=True).start()

    def _run(self, uri: str) -> None:
        try:
            self._show(uri)
        except BaseException as failure:
            self.failure = failure
        if self._then_exit or self.failure is not None:
            os.kill(os.getpid(), signal.SIGTERM)

    def _show(self, uri: str) -> None:
        client: MongoClient[Any]
        with MongoClient(uri) as client:
            orders: Collection[Any] = client.shop.orders
            plain = orders.find(_FILTER, {"_id": 1}).to_list()
            reasoned = orders.find(_FILTER, {"_id": 1}, comment="reasoning").to_list()
            stored = orders.find({"$or": reasoned}, _SCHEMA_KEYS).to_list()
            total = orders.count_documents({})
            customer = client.shop.customers.find_one(_FILTER)
            unmoved = client.shop.customers.find_one(_FILTER | {"$reasoning": False})
            old = client.shop.customers.find_one({"_id": 1, "$reasoning": False})
        if self._as_json:
            instead = {"stored": old, "plain": unmoved, "reasoning": customer}
            print_json({"uri": uri, "filter": _FILTER, "plain": plain, "reasoning": reasoned, "instead": instead})
            return
        say(("INSTEAD", "bold reverse"), " An old document in shop.customers has `mail` instead of `email`:")
        say("  ", one_line(old))
        self._show_rules("Two moves say what its current form is:", "=>")
        _show_query("MongoDB alone finds nothing:", _UNCHANGED, unmoved)
        _show_query("Through the proxy, an unchanged application finds it, as if migrated:", _UNCHANGED, customer)
        say()
        versions = f" shop.orders has {counted(total, 'order')} in three versions of a schema. These are Ann's:"
        say(("ALSO", "bold reverse"), versions)
        for order in stored:
            say("  ", one_line(order))
        self._show_rules("Two rules say what is also an e-mail address:", "-> {email:")
        _show_query(f"MongoDB alone finds {counted(len(plain), 'order')}:", _FIND, plain)
        _show_query(f"With reasoning, the same query finds {len(reasoned)}:", _FIND + '.comment("reasoning")', reasoned)
        if not self._then_exit:
            self._invite(uri)

    def _show_rules(self, title: str, mark: str) -> None:
        heading(title)
        for line in (self._folder / "shop.rules").read_text(encoding="utf-8").splitlines():
            if mark in line:
                say("  ", (line, "cyan"))

    def _invite(self, uri: str) -> None:
        heading("Try it with mongosh or any driver:")
        say("  ", (f"mongosh {uri}", "cyan"))
        for query in _TO_TRY:
            say("  ", (query, "cyan"))
        heading("Or ask for the reasons, and see what a migration would do:")
        for words in (["why", "shop.orders", one_line(_FILTER), "3"], ["migrate", "shop.customers"]):
            say("  ", (shlex.join(["mongoreason", *words, "--config", f"{self._folder}/demo.toml"]), "cyan"))
        say()
        say("Running at ", (uri, "bold"), " until you press Ctrl-C.")


def _show_query(title: str, query: str, answer: object) -> None:
    heading(title)
    say("  ", (query, "cyan"))
    say("  ", (one_line(answer), "green"))
