"""What docs/architecture.md promises, beyond the layers that import-linter checks."""

import ast
import re
from collections import Counter
from pathlib import Path

import plqjax

SOURCES = {path: path.read_text(encoding="utf-8") for path in Path(*plqjax.__path__).rglob("*.py")}


def names_in(source):
    """Of functions, classes and aliases. A type variable names nothing."""
    for node in ast.parse(source).body:
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            yield node.name
        elif isinstance(node, ast.Assign) and "TypeVar" not in ast.unparse(node.value):
            yield from (
                x.id for x in node.targets if isinstance(x, ast.Name) and not x.id.isupper()
            )


def test_no_two_things_that_modules_share_have_one_name():
    names = Counter(name for text in SOURCES.values() for name in names_in(text) if name[0] != "_")
    assert [name for name, count in names.items() if count > 1] == []


def test_only_one_file_uses_jaxs_unstable_interfaces():
    # Sparse matrices are imported only once a user has passed one.
    pattern = (
        r"\bjax\.(_src|core|extend|interpreters|monitoring|custom_batching|experimental\.[^s])"
    )
    assert [path.name for path, text in SOURCES.items() if re.search(pattern, text)] == [
        "unstable.py"
    ]
