"""Benchmarks may build on the tests' helpers, but a change to a benchmark cannot break a test."""

import ast
from pathlib import Path

TESTS = Path(__file__).parent


def imported_packages(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or "").partition(".")[0]


def test_no_file_among_the_tests_imports_the_benchmarks():
    imports = {path: set(imported_packages(path)) for path in TESTS.rglob("*.py")}
    assert {"ast", "pathlib"} == imports[Path(__file__)]
    assert [path for path, packages in imports.items() if "benchmarks" in packages] == []
