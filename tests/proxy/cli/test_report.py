import html
import re

import pytest

from proxy.authoring.reporting.probes import probes_of
from rewriting import parse_rules
from tests.support.browser import Browser
from tests.support.cli import run_cli

MARKUP = "</code><img src=x.png onerror=document.title=1><script>document.title=1</script>{{7*7}}"
RULES = f"""\
within $$ROOT: director -> person
within $$ROOT: {{cast.name: $n}} -> {{person: $n}}
within $$ROOT: writer -> person
within cast: {{part: "{MARKUP}"}} -> {{odd: true}}
{{released: $y}} => {{year: toInt($y)}}
"""
FILMS = [
    {"_id": 1, "kind": "long", "director": "Ann", "cast": [{"name": "Ann"}, {"name": "Bo"}], "year": 1999},
    {"_id": 2, "kind": "long", "director": "Ann", "released": "2001"},
    {"_id": 3, "kind": "long", "person": MARKUP, "released": "2002", "year": 2003},
    {"_id": 4, "kind": MARKUP, "cast": [{"name": "Bo", "part": MARKUP}], "released": "soon", "year": None},
    {"_id": MARKUP, "kind": "long", MARKUP: "\u202eevil", "released": "1", "year": "2"},
]


@pytest.fixture(scope="module")
def page(mongod, tmp_path_factory):
    folder, films = tmp_path_factory.mktemp("report"), mongod.client.test_report.films
    films.insert_many(FILMS)
    films.create_index("director")
    (folder / "f.rules").write_text(RULES)
    arguments = ["--rules", "f.rules", "--partition", f"{films.full_name}=field:kind", "--output", "page.html"]
    result = run_cli("report", films.full_name, *arguments, "--upstream", mongod.uri, "--state-dir", ".", cwd=folder)
    assert (result.returncode, result.stderr) == (0, "wrote page.html, on 5 documents\n")
    yield folder / "page.html"
    mongod.client.drop_database("test_report")


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        yield browser


def section(page, name):
    markup = re.search(rf'<section id="{name}">(.*?)</section>', page.read_text(), re.DOTALL)[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", markup)).split())


def test_each_rule_is_credited_with_its_documents_and_values(page):
    text = section(page, "inferred")
    assert "person in 4 documents 80% Stored under this key 1 " in text
    assert 'director -> person f.rules:1 "Ann" 2 2 ' in text
    assert '{person: $n} f.rules:2 "Bo" 2 "Ann" 1 2 ' in text
    assert f'Top values "Ann" 2 "Bo" 2 "{MARKUP}" 1 never fires within $$ROOT: writer -> person' in text
    assert "cast.odd in 1 document" in text
    assert "mongoreason_rule" not in page.read_text()


def test_paths_moves_partitions_and_indexes_are_counted(page):
    assert "year mixed 80% int, null, string 1999" in section(page, "paths")
    assert "1 current 1 outdated 2 in conflict 1 cannot convert" in section(page, "moves")
    assert 'kind="long" 4' in section(page, "partitions")
    unindexed = section(page, "indexes")
    assert "cast.name for person 2" in unindexed and "released for year 4" in unindexed and "director" not in unindexed


def test_a_standalone_server_without_rules_gets_its_paths(offline, standalone, database_name):
    standalone.client[database_name].things.insert_many([{"a": n} for n in range(9)])
    offline("report", f"{database_name}.things", "--sample", "4", "--upstream", standalone.uri, "--output", "p.html")
    assert "a sample of 4 documents" in (offline.folder / "p.html").read_text()
    assert "a standalone server has no change streams" in section(offline.folder / "p.html", "partitions")


def test_a_probe_differs_from_its_rule_only_in_the_top_keys_of_the_head():
    rules = parse_rules("""
        "a -> b" -> "c d".e
        {k: $s} -> {  # a comment, with {
            x.y: capture($s, /([^/,{]+)/), 'z': [{w: 1, v: 2}, 3], }
    """).rules
    probes = probes_of(rules)
    assert [key for rule in parse_rules(probes.text).rules for key in dict(rule.head.edges)] == list(probes.keys)
    assert re.sub(r"mongoreason_rule_\d_", "", probes.text) == "\n".join(rule.text for rule in rules)
    assert probes.text.count("mongoreason_rule_") == 3


@pytest.mark.clients
def test_in_a_browser_stored_text_stays_text_and_nothing_is_fetched(browser, page):
    browser.open(page)
    assert set(browser.requests) == {page.as_uri()}
    assert browser.value("[document.title, document.querySelectorAll('img, script').length]") == [
        "test_report.films · mongoreason report",
        0,
    ]
    assert f'"{MARKUP}"' in browser.texts(".name code")
    assert f'"{MARKUP}"' in browser.texts(".value code")
    assert r'"\u202eevil"' in browser.texts(".example")


@pytest.mark.clients
def test_in_a_browser_bars_have_their_share_and_the_tree_folds(browser, page):
    browser.open(page)
    shares = browser.value("""Object.fromEntries([...document.querySelectorAll(".row:not(.titles)")].map(row =>
        [row.querySelector(".name").title,
         row.querySelector(".bar i").offsetWidth / row.querySelector(".bar").offsetWidth]
    ))""")
    assert [shares[path] for path in ("_id", "cast.name", "cast.part")] == pytest.approx([1, 0.4, 0.2], abs=0.02)
    is_shown = """document.querySelector('[title="cast.name"]').checkVisibility()"""
    assert browser.value(is_shown)
    browser.value("document.querySelector('summary').click()")
    assert not browser.value(is_shown)


def luminance(colour):
    parts = [int(part) / 255 for part in re.findall(r"\d+", colour)]
    linear = [part / 12.92 if part <= 0.04045 else ((part + 0.055) / 1.055) ** 2.4 for part in parts]
    return 0.2126 * linear[0] + 0.7152 * linear[1] + 0.0722 * linear[2]


@pytest.mark.clients
@pytest.mark.parametrize(("scheme", "width"), [("light", 1200), ("dark", 400)])
def test_in_a_browser_it_is_readable_in_light_and_dark(browser, page, scheme, width):
    browser.open(page, scheme, width)
    background = luminance(browser.value("getComputedStyle(document.body).backgroundColor"))
    assert (background < 0.1) == (scheme == "dark")
    for colour in set(browser.value("[...document.querySelectorAll('body *')].map(e => getComputedStyle(e).color)")):
        darker, lighter = sorted([background, luminance(colour)])
        assert (lighter + 0.05) / (darker + 0.05) >= 4.5, colour
    assert browser.value("document.documentElement.scrollWidth") <= width


def test_a_view_that_only_filters_is_reported_under_its_collections_rules(mongod, database_name, tmp_path):
    database = mongod.client[database_name]
    database.films.insert_many(FILMS)
    (tmp_path / "f.rules").write_text(f"[*.films]\n{RULES}")

    def report(name, stage):
        database.command("create", name, viewOn="films", pipeline=[stage])
        options = ["--rules", "f.rules", "--upstream", mongod.uri, "--state-dir", ".", "--output", "page.html"]
        return run_cli("report", f"{database_name}.{name}", *options, cwd=tmp_path).stderr

    assert report("early", {"$match": {"_id": {"$lt": 3}}}) == "wrote page.html, on 2 documents\n"
    assert "Bo" in section(tmp_path / "page.html", "inferred")
    for name, stage in {"ruled": {"$match": {"person": "Bo"}}, "moved": {"$match": {"year": 2001}}}.items():
        assert f"{database_name}.films instead" in " ".join(report(name, stage).split())
