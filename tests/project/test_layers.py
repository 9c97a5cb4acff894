"""Imports point one way, and no folder outgrows a glance."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "torch_qpronto"
# Each imports only from those before it. docs/architecture.md draws them.
LAYERS = [
    "_torch_private",
    *("kernels", "linalg", "storage", "model", "plots", "results", "engines", "solver"),
    *("runtime", "driver", "sensitivity", "report", "api", "nn", "devices", "examples"),
    *("__version__", "cli", "families", "calibration"),
    *("_pickles", "__init__", "__main__"),
]
MOST_FILES = 16


def imports(node):
    """The dotted names that are imported when the code runs, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        assert not node.level, "Write imports in full."
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    for child in ast.iter_child_nodes(node):
        yield from imports(child)


def own_imports(folder):
    for path in sorted(folder.rglob("*.py")):
        for name in imports(ast.parse(path.read_text(encoding="utf-8"))):
            if name.split(".")[0] == PACKAGE.name:
                yield path.relative_to(PACKAGE), name.partition(".")[2]


def test_imports_point_one_way():
    upward = [
        f"{path} imports {name}"
        for path, name in own_imports(PACKAGE)
        if name.split(".")[0] not in LAYERS[: LAYERS.index(path.parts[0].removesuffix(".py")) + 1]
    ]
    assert not upward


def test_the_iteration_knows_no_engine():
    hidden = ("engines.sampled", "engines.continuous.model", "engines.trajectory.Dense")
    hidden += ("linalg.expm", "linalg.frame")
    steps = {"iteration", "direction", "line_search", "damping", "saddle", "step", "primal_dual"}
    found = own_imports(PACKAGE / "solver")
    assert not [name for path, name in found if path.stem in steps and name.startswith(hidden)]


@pytest.mark.parametrize("top", ["torch_qpronto", "tests"])
def test_no_folder_is_crowded(top):
    folders = [path.parent for path in (ROOT / top).rglob("*.py") if path.stem != "__init__"]
    assert not {folder for folder in folders if folders.count(folder) > MOST_FILES}
