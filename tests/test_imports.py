"""The modules import each other in one direction."""

import ast
import graphlib
from pathlib import Path

import gzattn

ROOT = Path(gzattn.__file__).parent


def imports(path, modules):
    """Also those inside a function, or only for types."""
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in modules else node.module for name in names)


def test_no_module_is_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for part in ("masks", "attention", "nn", "lm", "lab")
        for path in (ROOT / part).rglob("*.py")
    }
    graph = {name: modules.keys() & {*imports(path, modules)} for name, path in modules.items()}
    assert "gzattn.attention.call" in graph["gzattn.attention.backend"]
    graphlib.TopologicalSorter(graph).prepare()  # raises CycleError
