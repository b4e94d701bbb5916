"""Imports run downward through the layers of docs/architecture.md."""

import ast
import graphlib
import subprocess
import sys
from collections import Counter

from conftest import ROOT

import qfmllr

PACKAGE = ROOT / "qfmllr"
# From the top. The plain modules, such as errors and settings, lie beneath them all.
LAYERS = ["cli", "api", "workflow", "tables", "adapt", "frontend", "asr", "io", "model", "kernels"]
METHODS = ["fmllr", "qfmllr", "mllr", "ivector", "cdf"]


def imported_by(path):
    """The dotted names that a file imports from the package, in functions too, less `qfmllr.`."""
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return [name.removeprefix("qfmllr.") for name in names if name.startswith("qfmllr.")]


def attributes_of_the_package(path):
    """Each NAME of `qfmllr.NAME` in a file's code."""
    return [
        node.attr
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "qfmllr"
    ]


def depth(name):
    top = name.split(".")[0]
    if top in qfmllr.__all__:
        return LAYERS.index("api")
    return LAYERS.index(top) if top in LAYERS else len(LAYERS)


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


def test_imports_run_downward():
    entry_points = {PACKAGE / "__init__.py", PACKAGE / "__main__.py"}
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in set(PACKAGE.rglob("*.py")) - entry_points
        for name in imported_by(path)
        if depth(name) < depth(path.relative_to(PACKAGE).parts[0])
    ]
    assert upward == []


def test_there_are_no_import_circles():
    """Imports inside functions count too."""
    paths = {
        ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
        for path in PACKAGE.rglob("*.py")
    }
    imports = {
        module: {name if name in paths else name.rpartition(".")[0] for name in imported_by(path)}
        for module, path in paths.items()
    }
    graphlib.TopologicalSorter(imports).prepare()  # raises CycleError, which shows the circle


def test_no_folder_has_over_25_source_files():
    sizes = Counter(path.parent for path in PACKAGE.rglob("*.py"))
    del sizes[PACKAGE / "cli/programs"]
    assert {folder: size for folder, size in sizes.items() if size > 25} == {}


def test_the_methods_have_one_shape_and_touch_no_files():
    for method in METHODS:
        files = {path.name for path in (PACKAGE / "adapt" / method).iterdir()}
        assert {"options.py", "accumulation.py", "estimator.py"} <= files
    for path in (PACKAGE / "adapt").rglob("*.py"):
        assert not [name for name in imported_by(path) if name.startswith("io.")], path


def test_exact_fmllr_knows_nothing_of_quick_fmllr():
    for path in (PACKAGE / "adapt/fmllr").glob("*.py"):
        assert not [name for name in imported_by(path) if name.startswith("adapt.qfmllr")], path


def test_only_the_kernels_import_their_twins():
    for path in [*PACKAGE.rglob("*.py"), *(ROOT / "egs").rglob("*.py")]:
        if PACKAGE / "kernels" not in path.parents:
            assert not [name for name in imported_by(path) if name.startswith("kernels.twins")], (
                path
            )


def test_recipes_import_only_public_names():
    """egs/speed is left out, since it times the package's inner parts."""
    private = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in sorted((ROOT / "egs").rglob("*.py"))
        if ROOT / "egs/speed" not in path.parents
        for name in imported_by(path) + attributes_of_the_package(path)
        if name not in qfmllr.__all__
    ]
    assert private == []


def test_importing_the_package_loads_nothing_slow():
    code = "import sys, qfmllr; assert 'numpy' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
