"""Draft rules that gather what a search found under one key."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Final

from proxy.authoring.census import Path, Tally
from proxy.authoring.drafting.likeness import Expected, expected_by_name, value_key
from proxy.authoring.drafting.patterns import beside, patterns
from proxy.authoring.samples import Samples
from proxy.authoring.search import WordSearch
from proxy.terminal.output import counted, listed
from proxy.terminal.write_shell import quoted, rule_path, shortened
from rewriting import RuleError, parse_rules
from rewriting.logic import kinds

_FAMILIES: Final = (kinds.TEXT, kinds.NUMBER, kinds.OBJECT, kinds.DATE, kinds.OBJECT_ID, kinds.BOOL, kinds.VALUE)
_LONGEST_EXAMPLE: Final = 40


@dataclass(frozen=True, slots=True)
class Draft:
    rule: str
    evidence: str
    doubt: str = ""
    """Why the rule is commented out, if it is."""

    def __str__(self) -> str:
        if self.doubt:
            return f"# {self.evidence}\n# Left out, as {self.doubt}.\n# {self.rule}"
        return f"# {self.evidence}\n{self.rule}"


@dataclass(frozen=True, slots=True)
class Hit:
    """A stored path that a search found."""

    path: Path
    tally: Tally
    amount: str
    samples: Samples
    word: str | None = None
    """The word that its key matches."""
    label: str = ""
    """A test on the subdocument that holds the path's last key, such as `kind: "email"`."""
    is_text_only: bool = False
    """Whether the word occurs only in its values."""
    is_whole_key: bool = False

    @property
    def evidence(self) -> str:
        return self.amount + examples(self.samples)

    def body(self, keys: Path, variable: str) -> str:
        """A rule's body without its braces, such as `customer.email: $x`. `keys` are the last keys of the path."""
        if not self.label:
            return f"{rule_path(keys)}: {variable}"
        labelled = f"{self.label}, {rule_path(keys[-1:])}: {variable}"
        return f"{rule_path(keys[:-1])}: {{{labelled}}}" if keys[:-1] else labelled


def draft_rules(search: WordSearch, target: tuple[str, ...]) -> list[Draft]:
    """Together, the drafts without a doubt are a valid rule file. They recurse only where the data does."""
    finds = _with_inner_values(list(finds_of(search)))
    named = [find for find in finds if not find.is_text_only]
    family = commonest_family([find for find in named if find.is_whole_key] or named or finds)
    fitting = [find for find in named if find.tally.kinds & family]
    unlike = {id(find): unlikeness(find, fitting, search, target) for find in finds}
    trusted = {find.path: find for find in fitting if not find.label and not unlike[id(find)]}
    wildcards = {path: each for each in patterns(search, trusted) for path in each.paths}
    drafts: dict[str, Draft] = {}
    for find in finds:
        if find.path == target and not find.label:
            continue
        variable = _variable(find.tally.kinds, family)
        body, evidence, doubt = find.body(find.path, variable), find.evidence, ""
        if find.is_text_only and named:
            doubt = "its values only mention the word"
        elif not find.tally.kinds & family:
            doubt = "the others hold another type"
        elif unlike[id(find)]:
            doubt = unlike[id(find)]
        elif None in find.path and (others := [each for each in beside(search, find.path) if each not in trusted]):
            doubt = f"* would match {rule_path(others[0])} too"
        elif not find.label and variable == "$x" and (wildcard := wildcards.get(find.path)):
            body = f"{wildcard.text}: $x"
            evidence = f"{counted(sum(trusted[each].tally.count for each in wildcard.paths), 'value')} at "
            evidence += listed(map(rule_path, wildcard.paths)) + examples(find.samples)
        # The context keeps the rule to the path that was found, which also keeps it from recursing.
        draft = Draft(f"within $$ROOT: {{{body}}} -> {{{rule_path(target)}: {variable}}}", evidence, doubt)
        drafts.setdefault(draft.rule, draft)
    return accepted(list(drafts.values()))


def finds_of(search: WordSearch) -> Iterator[Hit]:
    for path, tally in search.in_keys():
        yield Hit(
            path, tally, holdings(tally), tally.samples, search.word_in(path), is_whole_key=search.is_whole_key(path)
        )
    tallies = dict(search.census.root.walk())
    for path, tally, matches in search.in_values():
        for label, count in matches.labels.items():
            content = (*path[:-1], label.content_key)
            if content in tallies:
                test = f"{label.key}: {quoted(label.text)}"
                evidence = f"{counted(count, 'match', 'matches')} in subdocuments with {test}"
                yield Hit(content, tallies[content], evidence, matches.contents[label], None, test, path == content)
        if matches.count > matches.labels.total():
            evidence = f"{holdings(tally)}, with {counted(matches.count, 'match', 'matches')}"
            yield Hit(path, tally, evidence, replace(tally.samples, examples=[matches.example]), is_text_only=True)


def _with_inner_values(finds: list[Hit]) -> list[Hit]:
    """Where a key is "Ann" in some documents and {name: "Ann"} in others, both `author` and `author.name` are finds."""
    bare = [find for find in finds if find.word and find.tally.kinds & kinds.VALUE]
    found = []
    for find in finds:
        own = [find.tally] if find.tally.kinds & kinds.VALUE else [each.tally for each in bare if each.is_whole_key]
        if (key := value_key(find.tally, own) if find.word else None) is None:
            found.append(find)
            continue
        values = Counter({kind: count for kind, count in find.tally.by_kind.items() if kind & kinds.VALUE})
        if values:
            scalars = replace(find.tally, by_kind=values)
            found.append(replace(find, tally=scalars, amount=holdings(scalars)))
        inner = find.tally.children[key]
        found.append(replace(find, path=(*find.path, key), tally=inner, amount=holdings(inner), samples=inner.samples))
    return found


def unlikeness(find: Hit, named: list[Hit], search: WordSearch, target: tuple[str, ...]) -> str:
    """Why the values of a find do not look like the target's, or "" if they do.

    If the target is not stored yet, they are compared with the best evidence of what it is for: a stored key of the
    same name, the name itself, the key that is just the word searched for, or else the commonest find.
    """

    def commonest(some: Iterable[Hit]) -> Expected | None:
        best = max((each for each in some if each.samples.formats), key=lambda each: each.tally.count, default=None)
        return Expected(best.samples.formats, rule_path(best.path)) if best else None

    held = search.census.root.at(target)
    kin = [each for each in named if each.word == find.word or None in (each.word, find.word)]
    expected = (
        commonest([Hit(target, held, "", held.samples)] if held else [])
        or commonest(each for each in named if each.path[-1] == target[-1])
        or expected_by_name(target[-1])
        or commonest(each for each in kin if each.is_whole_key)
        or commonest(named)
    )
    return expected.mismatch(find.samples, lenient=find.is_whole_key or bool(find.label)) if expected else ""


def examples(samples: Samples) -> str:
    shown = ", ".join(shortened(value, _LONGEST_EXAMPLE) for value in samples.examples)
    return shown and f", such as {shown}"


def holdings(tally: Tally) -> str:
    return ", ".join(f"{count:,} {name}" for name, count in tally.types.items())


def commonest_family(finds: list[Hit]) -> int:
    counts: Counter[int] = Counter()
    for find in finds:
        for kind, count in find.tally.by_kind.items():
            if family := next((family for family in _FAMILIES if kind & family), 0):
                counts[family] += count
    return max(counts, key=counts.__getitem__, default=kinds.ANY)


def _variable(found: int, family: int) -> str:
    return "?x" if found & kinds.OBJECT and (family == kinds.OBJECT or not found & kinds.VALUE) else "$x"


def accepted(drafts: list[Draft]) -> list[Draft]:
    """Comments out what `check` would refuse."""
    while True:
        try:
            parse_rules("\n".join("" if draft.doubt else draft.rule for draft in drafts))
            return sorted(drafts, key=lambda draft: bool(draft.doubt))
        except RuleError as error:
            for problem in error.problems:
                number = problem.position.line - 1
                drafts[number] = replace(drafts[number], doubt=problem.message.partition(":\n")[0])


def heading_for(namespace: str) -> str:
    """The heading of a rule file for a collection. A character that a heading cannot hold becomes `*`."""
    scope = "[" + "".join(c if c.isprintable() and c not in '[]"' else "*" for c in namespace) + "]"
    try:
        parse_rules(scope)
    except RuleError:
        return f"[{namespace.partition('.')[0]}.*]"
    return scope
