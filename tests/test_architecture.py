"""Imports point one way, and the inner layers know only arrays."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pln_cl

ROOT = Path(pln_cl.__file__).parent
LAYERS = ["_estimation", "_inference", "_inputs", "_results", "_model", "_cli"]


def imports():
    """Return what each module imports when it runs, which leaves out imports for type checking."""
    found = {}
    for path in ROOT.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        tree.body = [
            node
            for node in tree.body
            if "TYPE_CHECKING" not in ast.unparse(getattr(node, "test", ast.Pass()))
        ]
        names = found[".".join(path.relative_to(ROOT.parent).with_suffix("").parts)] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                names |= {node.module, *(f"{node.module}.{alias.name}" for alias in node.names)}
    return found


def test_no_layer_imports_one_above_it():
    graph = imports()
    assert len(list(TopologicalSorter(graph).static_order())) > len(graph)  # raises on a cycle
    for module, names in graph.items():
        if (layer := module.split(".")[1]) in LAYERS:
            banned = [f"pln_cl.{above}" for above in LAYERS[LAYERS.index(layer) + 1 :]]
            banned += ["pandas", "patsy", "statsmodels"] if layer in LAYERS[:2] else []
            assert not [name for name in names if name.startswith(tuple(banned))], module


def test_heavy_libraries_are_imported_late():
    heavy = "{'matplotlib', 'openpyxl', 'pooch', 'rdata', 'joblib', 'distributed'}"
    script = f"import sys, pln_cl; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
