"""The package's shape: what imports what, and the examples in its docstrings."""

import ast
import doctest
import graphlib
import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import unfolded as uf

PACKAGE = Path(uf.__file__).parent
FOLDERS = [
    *("waveforms", "link", "layers", "detectors", "sync", "quality", "compiled", "receivers", "training", "evaluation")
]
SOURCES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")


def test_no_modules_import_each_other_in_a_circle():
    """Imports within functions, and those for type checkers alone, count too."""
    modules = {module_name(path): path for path in SOURCES}
    needs = {
        name: {found if found in modules else found.rpartition(".")[0] for found in imports(path)} & modules.keys()
        for name, path in modules.items()
    }
    assert "unfolded.tensors" in needs["unfolded.layers.state"]
    graphlib.TopologicalSorter(needs).prepare()  # its error lists the circle


def test_importing_loads_no_heavy_library():
    probe = "import sys; from unfolded import ALS, Simulator, pretrained; "
    probe += "print(*{'lightning', 'hydra', 'matplotlib', 'h5py', 'sigmf'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", probe], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize("folder", FOLDERS)
def test_a_folder_imports_only_from_those_above_it(folder):
    below = [f"unfolded.{name}." for name in [*FOLDERS[FOLDERS.index(folder) + 1 :], "cli"]]
    found = [name for path in (PACKAGE / folder).rglob("*.py") for name in imports(path)]
    assert found and not [name for name in found if name.startswith((*below, "hydra", "omegaconf"))]


@pytest.mark.parametrize(
    "path", [path for path in SOURCES if ">>>" in path.read_text("utf-8")], ids=lambda path: path.stem
)
def test_docstring_examples(path):
    outcome = doctest.testmod(importlib.import_module(module_name(path)))
    assert outcome.attempted and not outcome.failed
