"""What keeps the source easy to find one's way in. import-linter holds the layers."""

import ast
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parents[2]
MODULES = [path for package in ("proxy", "summaries", "rewriting") for path in (ROOT / package).rglob("*.py")]


def test_no_folder_has_more_than_fourteen_modules():
    sizes = Counter(str(path.parent.relative_to(ROOT)) for path in MODULES if path.name != "__init__.py")
    assert sizes
    assert {folder: size for folder, size in sizes.items() if size >= 14} == {}


def test_no_two_public_classes_share_a_name():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in MODULES)
    names = Counter(node.name for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    assert names
    assert [name for name, count in names.items() if count > 1 and not name.startswith("_")] == []
