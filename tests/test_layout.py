"""Imports point one way, between modules and between folders."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

import torchphase

ROOT = Path(torchphase.__file__).parent
MODULES = {
    file.relative_to(ROOT).with_suffix("").as_posix().removesuffix("/__init__"): file
    for file in ROOT.rglob("*.py")
    if file != ROOT / "__init__.py"
}


def imported(file):
    """Also inside functions, and for type checking."""
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torchphase."):
            package = node.module.removeprefix("torchphase.").replace(".", "/")
            for name in node.names:
                yield f"{package}/{name.name}" if f"{package}/{name.name}" in MODULES else package


@pytest.mark.parametrize("depth", [None, 1], ids=["modules", "folders"])
def test_no_import_cycles(depth):
    graph = defaultdict(set)
    for module, file in MODULES.items():
        own, *others = ("/".join(name.split("/")[:depth]) for name in (module, *imported(file)))
        graph[own] |= set(others) - {own}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("operators" if depth else "operators/base") < order.index("driver")
