"""The examples in the README and the references, run in mongosh.

A `js` block runs under the latest `rules` block. A line of it may be followed by `// RESULT` or `// error: WORDS`.
"""

import itertools
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from rewriting import parse_rules
from tests.support.demo import Demo
from tests.support.node import run_mongosh

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SHOW = """
function show(ask, expected) {
  let found;
  try { found = ask(); found = found && found.toArray ? found.toArray() : found; }
  catch (error) { found = "error: " + error.message; }
  print(EJSON.stringify([found, expected]));
}
"""


def blocks(page, *languages):
    return re.findall(rf"^```({'|'.join(languages)})\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def statements(script):
    for line, result in re.findall(r"^(.+)\n(?:// (.+)\n)?", script, re.M):
        expected = json.dumps(result) if result.startswith("error: ") else result
        yield f"show(() => {line}, {expected});" if result else f"{line};"


def assert_as_shown(uri, lines):
    asked = [line for line in lines if line.startswith("show(")]
    printed = run_mongosh(uri, SHOW + "\n".join(lines) + "\nundefined").splitlines()
    assert asked
    for line, (found, expected) in zip(asked, map(json.loads, printed), strict=True):
        if isinstance(expected, str) and expected.startswith("error: "):
            assert str(found).startswith("error: ") and expected.removeprefix("error: ") in found, line
        else:
            assert found == expected, line


def test_the_readme_example_runs_on_the_demo(tmp_path):
    (_, rules), (_, script), (_, moves), (_, moved) = blocks("README.md", "rules", "js")
    (demo_rules,) = (ROOT / "proxy/cli/demo_data").glob("*.rules")
    assert moves in demo_rules.read_text() and rules in demo_rules.read_text()
    with Demo(tmp_path) as demo:
        assert_as_shown(demo.uri, list(statements(moved + script)))


@pytest.mark.parametrize("page", ["docs/rules.md", "docs/queries.md", "docs/moves.md"])
def test_reference_examples(page, mongod, start_proxy, database_name):
    scoped, lines = [], []
    for number, (language, text) in enumerate(blocks(page, "rules", "js")):
        if language == "js":
            lines += statements(text)
        elif (parse_rules(text).rules or parse_rules(text).moves)[-1].scope == "*":
            scoped.append(f"[{database_name}_{number}.*]\n{text}")
            lines.append(f'db = db.getSiblingDB("{database_name}_{number}");')
    assert_as_shown(start_proxy(mongod, "\n".join(scoped)).uri, lines)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_recipe_checks_its_drafts_before_it_uses_them(page):
    commands = re.findall(r"^(?:\$ )?mongoreason (.*)", page.read_text(), re.M)
    for command, following in itertools.pairwise([*commands, ""]):
        if command.startswith("paths") and " --as " in command:
            assert following.startswith("check"), command


def test_the_python_example():
    ((_, program),) = blocks("docs/python-api.md", "python")
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings], anchor


@pytest.mark.parametrize("page", ["docs/architecture.md", "CONTRIBUTING.md"])
def test_the_files_that_a_page_names_exist(page):
    named = re.findall(r"`((?:proxy|summaries|rewriting|tests|docs)/[\w/.]*)`", (ROOT / page).read_text())
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
