"""The package is laid out as docs/architecture.md says."""

import ast
import re

from tests.support.commands import CHECKOUT

PACKAGE = CHECKOUT / "cluster_ds"
FOLDERS = re.findall(
    r"^\| `(\w+)/` \|", (CHECKOUT / "docs/architecture.md").read_text(encoding="utf-8"), re.M
)
LAYERS = [
    FOLDERS[0],
    "train",
    *FOLDERS[1:],
    "run_summary",
    "hub_cache",
    "random_streams",
    "files",
    "console",
    "timing",
    "errors",
]


def folders_in(path):
    return {module.parent.name for module in path.glob("*/*.py")}


def imported_layers(module):
    for node in ast.walk(ast.parse(module.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            paths = (f"{start}{alias.name}".split(".") for alias in node.names)
            yield from (path[1] for path in paths if path[0] == "cluster_ds")


def test_the_docs_list_every_folder_and_the_tests_mirror_them():
    assert set(FOLDERS) == folders_in(PACKAGE)
    assert set(FOLDERS) == folders_in(CHECKOUT / "tests") - {"support", "benchmarks"}


def test_a_folder_imports_only_those_below_it():
    upward = [
        (str(module.relative_to(PACKAGE)), imported)
        for module in PACKAGE.rglob("*.py")
        if (layer := module.relative_to(PACKAGE).parts[0].removesuffix(".py")) in LAYERS
        for imported in imported_layers(module)
        if LAYERS.index(imported) < LAYERS.index(layer)
    ]

    assert upward == []


def test_the_quick_tier_names_real_tests_from_every_folder():
    entries = [line.partition("::") for line in (CHECKOUT / "tests/quick.txt").read_text().split()]
    folders = {path.parent for path in (CHECKOUT / "tests").rglob("test_*.py")}

    assert {(CHECKOUT / file).parent for file, _, _ in entries} == folders
    for file, _, name in entries:
        assert f"def {name or 'test_'}" in (CHECKOUT / file).read_text(encoding="utf-8")
