"""Flink SQL around a rewriting's queries: one job that numbers the relations, and one that joins them.

With the numbered relations in files, the second job's plan is small, and Flink knows the size of each input.
"""

from pathlib import Path
from typing import Final, NamedTuple

from proxy.joins.flink.export import SPELLINGS
from rewriting.joins import GOAL_TABLE, Rewriting, StoredTable

ANSWERS: Final = "answers"


class FlinkJob(NamedTuple):
    title: str
    definitions: list[str]
    inserts: list[str]


def exported(table: StoredTable) -> str:
    return f"read_{table.name}"


def numbering_job(rewriting: Rewriting, folder: Path) -> FlinkJob:
    """The job that gives equal values, such as 1 and 1.0, one number: the lowest of those that they got."""
    definitions = [
        _spellings(folder),
        f"CREATE TEMPORARY VIEW meanings AS SELECT id, lowest FROM {SPELLINGS} "
        f"JOIN (SELECT meaning, MIN(id) AS lowest FROM {SPELLINGS} GROUP BY meaning) USING (meaning)",
    ]
    inserts = []
    for table in rewriting.script.tables:
        places = range(table.arity)
        read = [f"c{place} BIGINT" for place in places] or ["c0 BIGINT"]
        definitions += [_files(exported(table), read, folder), _relation(table, folder)]
        columns = ", ".join(f"m{place}.lowest, MIN(c{place})" for place in places)
        joins = "".join(f" JOIN meanings m{place} ON m{place}.id = c{place}" for place in places)
        groups = ", ".join(f"m{place}.lowest" for place in places)
        source = f"FROM {exported(table)}{joins}"
        query = f"{columns} {source} GROUP BY {groups}" if places else f"DISTINCT c0 {source}"
        inserts.append(f"INSERT INTO {table.name} SELECT {query}")
    return FlinkJob("numbering values", definitions, inserts)


def joining_job(rewriting: Rewriting, folder: Path) -> FlinkJob:
    """The job that joins. It writes each answer as a line: a 1, so that no line is empty, then the values in Base64."""
    places = range(len(rewriting.columns))
    definitions = [
        _spellings(folder),
        *(_relation(table, folder) for table in rewriting.script.tables),
        *(f"CREATE TEMPORARY VIEW {name} AS{query}" for name, query in rewriting.script.queries.items()),
        _files(ANSWERS, ["holds INT", *(f"a{place} STRING" for place in places)], folder),
    ]
    columns = ", ".join(["1", *(f"a{place}.spelling" for place in places)])
    joins = "".join(f" JOIN {SPELLINGS} a{place} ON a{place}.id = s{place} AND a{place}.known = 1" for place in places)
    return FlinkJob("joining", definitions, [f"INSERT INTO {ANSWERS} SELECT {columns} FROM {GOAL_TABLE}{joins}"])


def _spellings(folder: Path) -> str:
    return _files(SPELLINGS, ["id BIGINT", "meaning STRING", "known INT", "spelling STRING"], folder)


def _relation(table: StoredTable, folder: Path) -> str:
    columns = [f"{kind}{place} BIGINT" for place in range(table.arity) for kind in "vs"]
    return _files(table.name, columns or ["holds BIGINT"], folder)


def _files(name: str, columns: list[str], folder: Path) -> str:
    path = f"file://{folder / name}".replace("'", "''")
    options = f"'connector' = 'filesystem', 'path' = '{path}', 'format' = 'csv', 'csv.disable-quote-character' = 'true'"
    return f"CREATE TEMPORARY TABLE {name} ({', '.join(columns)}) WITH ({options})"
