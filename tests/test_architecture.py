"""Imports point one way, the inner layers know only arrays, and objects keep to themselves."""

import ast
import re
import shutil
import subprocess
import sys
from graphlib import CycleError, TopologicalSorter
from pathlib import Path

import pytest

import pln_cl

ROOT = Path(pln_cl.__file__).parent
# From the bottom up. A part may import only from the lines above its own.
LAYERS = [
    {"_version", "exceptions"},
    {"_utils"},
    {"_kernel", "_sampling"},
    {"_estimation"},
    {"_inference"},
    {"_methods"},
    {"_io"},
    {"_inputs"},
    {"_formula"},
    {"_records"},
    {"_plots", "_saving"},
    {"_results"},
    {"_compositional"},
    {"_fitting"},
    {"_model"},
    {"_loading", "_selection", "_simulation", "_size_factors", "datasets"},
    {"_report"},
    {"__init__"},
    {"_cli"},
    {"__main__"},
]
LEVEL = {part: level for level, parts in enumerate(LAYERS) for part in parts}
ARRAYS_ONLY = ("pandas", "patsy", "statsmodels", "matplotlib")
BANNED = dict.fromkeys(("_kernel", "_estimation", "_inference", "_methods"), ARRAYS_ONLY)
BANNED["_plots"] = ("pln_cl._records", "pln_cl._formula", "pln_cl._inputs", "pln_cl._methods")
# The command line reads files and formulas as text. For all else it uses the public names.
BANNED["_cli"] = tuple(
    f"pln_cl.{part}"
    for part in LEVEL
    if part[0] == "_" and part not in ("_cli", "_formula", "_inputs", "_io", "_utils", "_version")
)


def imported(path, package):
    """Return every name that a file imports: at its top, in functions, and for types alone."""
    text = path.read_text(encoding="utf-8")
    if path.suffix not in (".py", ".pyi"):
        return set(re.findall(r"^\s*(?:from|c?import) +([\w.]+)", text, re.MULTILINE))
    names = set()
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = ".".join([*base, *filter(None, [node.module])])
            names |= {f"{module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
            names |= {arg.value for arg in node.args if isinstance(arg, ast.Constant)}
    return names


def faults(root):
    """Return what is wrong with the imports of the package at ``root``."""
    found, imports = [], {}
    for path in sorted(root.rglob("*")):
        if path.suffix not in (".py", ".pyi", ".pyx", ".pxd", ".pxi"):
            continue
        parts = ("pln_cl", *path.relative_to(root).with_suffix("").parts)
        module, names = ".".join(parts).removesuffix(".__init__"), imported(path, parts[:-1])
        imports.setdefault(module, set()).update(names)
        if parts[1] not in LEVEL:
            found.append(f"{module} is in no layer")
            continue
        for name in sorted(names):
            top, other, *_ = [*name.split("."), "__init__"]
            level = LEVEL.get(other, LEVEL["__init__"])  # a public name comes through __init__
            beside = other == parts[1] or {other, parts[1]} == LAYERS[LEVEL["_kernel"]]
            upwards = top == "pln_cl" and not beside and level >= LEVEL[parts[1]]
            if upwards or name.startswith(BANNED.get(parts[1], ())):
                found.append(f"{module} imports {name}")

    def source(name):
        return name if name in imports else name.rpartition(".")[0]

    graph = {module: set(map(source, names)) - {module} for module, names in imports.items()}
    try:
        TopologicalSorter(graph).prepare()
    except CycleError as error:
        found.append(f"cycle: {error.args[1]}")
    return found


def test_imports_point_one_way():
    assert faults(ROOT) == []


@pytest.mark.parametrize(
    ("file", "code", "fault"),
    [
        (
            "_results/diagnostics/health.py",
            "from pln_cl._model import PLN",
            "imports pln_cl._model.PLN",
        ),
        ("_plots/style.py", "if TYPE_CHECKING:\n from pln_cl._results import x", "._results.x"),
        ("_plots/style.py", "from pln_cl._records import Fit", "imports pln_cl._records.Fit"),
        ("_estimation/solvers/vem.py", "def f():\n from ..._inference import x", "._inference.x"),
        ("_estimation/layout.py", "import pandas", "imports pandas"),
        ("_inputs/frames.py", "import pln_cl", "frames imports pln_cl"),
        ("_inputs/frames.py", "importlib.import_module('pln_cl._cli')", "imports pln_cl._cli"),
        ("_kernel/covering.pyx", "from pln_cl._model import PLN", "imports pln_cl._model"),
        ("_results/diagnostics/health.py", "from pln_cl._results.display import summary", "cycle"),
        ("_cli/commands.py", "from pln_cl._records import Fit", "imports pln_cl._records"),
        ("_new/__init__.py", "", "pln_cl._new is in no layer"),
    ],
)
def test_a_planted_back_import_is_found(tmp_path, file, code, fault):
    shutil.copytree(ROOT, tmp_path / "copy", ignore=shutil.ignore_patterns("*.so", "*.pyc"))
    path = tmp_path / "copy" / file
    path.parent.mkdir(exist_ok=True)
    with path.open("a", encoding="utf-8") as source:
        source.write(f"\n{code}\n")
    assert any(fault in found for found in faults(tmp_path / "copy"))


def test_few_private_attributes_are_read_from_outside():
    reads = [
        f"{path.name}: {ast.unparse(node)}"
        for path in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute)
        and re.match(r"_(?!_|replace$|asdict$|fields$)", node.attr)
        and ast.unparse(node.value) not in ("self", "cls")
    ]
    assert len(reads) <= 12, reads


def test_heavy_libraries_are_imported_late():
    heavy = "{'matplotlib', 'openpyxl', 'pooch', 'rdata', 'joblib', 'distributed', 'biom', 'h5py'}"
    script = f"import sys; from pln_cl import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"


def test_warning_filters_that_are_set_after_the_import_still_rule():
    """statsmodels puts filters of its own in front when it is imported, which here is late."""
    script = (
        "import pln_cl, warnings; warnings.simplefilter('error', UserWarning)\n"
        "pln_cl.PLN([1, 5, 2], offset=[1, 9, 40])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "looks unlogged" in done.stderr.splitlines()[-1]
