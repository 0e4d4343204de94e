"""Joins are optional. Each test needs an interpreter that has imported nothing."""

import subprocess
import sys

import pytest
from pymongo.errors import OperationFailure

IMPORT_THE_REST = """
import importlib, pathlib, sys
import proxy, rewriting, summaries

for package in (proxy, rewriting, summaries):
    folder = pathlib.Path(package.__file__).parent
    for file in folder.rglob("*.py"):
        parts = file.relative_to(folder.parent).with_suffix("").parts
        if "joins" not in parts and parts[-1] != "__main__":
            importlib.import_module(".".join(parts).removesuffix(".__init__"))
print(*sys.modules)
"""
SERVE_WITHOUT_DUCKDB = "import sys; sys.modules['duckdb'] = None; from proxy.cli import main; main()"


def test_nothing_else_imports_joins_or_duckdb():
    loaded = subprocess.run([sys.executable, "-c", IMPORT_THE_REST], capture_output=True, text=True, check=True)
    modules = loaded.stdout.split()
    assert "proxy.commands.dispatcher" in modules
    assert [name for name in modules if name.startswith(("proxy.joins", "rewriting.joins", "duckdb"))] == []


def test_without_duckdb_a_query_names_the_extra_and_explain_still_works(mongod, start_proxy, database_name):
    command = [sys.executable, "-c", SERVE_WITHOUT_DUCKDB, "serve"]
    proxy = start_proxy(mongod, f"[{database_name}.things]\n{{n: $n}} -> a($n)", command=command)
    database, query = proxy.connect()[database_name], {"mongoreason": "query", "query": "?(X) :- a(X)."}

    with pytest.raises(OperationFailure, match=r"mongoreason\[joins\]"):
        database.command(query)
    assert database.command(query | {"explain": True})["reasoning"]["clauses"] == 1
