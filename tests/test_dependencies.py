"""setup.py declares every library that the package imports, and an extra's are imported late."""

import ast
import runpy
import sys
from contextlib import chdir
from importlib.metadata import packages_distributions, version
from unittest import mock

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

from tests.support.commands import CHECKOUT

PACKAGE = CHECKOUT / "cluster_ds"
# These need a GPU, so they may not be installed to say which distribution they come from.
GPU_LIBRARIES = {"cuml": ["cuml-cu12", "cuml-cu13"]}
INTERNALS_USED = ["torch", "transformers", "peft", "deepspeed", "datasets", "hydra-core"]
INTERNALS_USED += ["omegaconf", "wandb", "openpyxl", "bitsandbytes", "lm-eval", "evalplus"]
# These modules are themselves imported only when their extra is in use.
MODULES_OF_EXTRAS = ("evaluation/evalplus_", "evaluation/lm_eval_", "cli/slurm_task.py")


@pytest.fixture(scope="module")
def setup():
    with mock.patch("setuptools.setup") as setup, chdir(CHECKOUT):
        runpy.run_path("setup.py")
    return setup.call_args.kwargs


@pytest.fixture(scope="module")
def imports():
    """Each import of a library: the file, the distributions, and whether it runs on import."""
    providers, found = packages_distributions() | GPU_LIBRARIES, []
    for path in PACKAGE.rglob("*.py"):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            for library in libraries_of(node) - {"cluster_ds", *sys.stdlib_module_names}:
                distributions = names(providers.get(library, [library]))
                found.append((str(path.relative_to(PACKAGE)), distributions, node in tree.body))
    return found


def libraries_of(node):
    match node:
        case ast.Import(aliases):
            return {alias.name.partition(".")[0] for alias in aliases}
        case ast.ImportFrom(name, level=0):
            return {name.partition(".")[0]}
        case ast.Call(ast.Attribute(attr="import_module"), [ast.Constant(name)]):
            return {name.partition(".")[0]}
    return set()


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


def for_users(setup):
    extras = setup["extras_require"]
    optional = [text for extra in extras.keys() - {"dev", "bench"} for text in extras[extra]]
    return [*setup["install_requires"], *optional]


def test_every_imported_library_is_declared(setup, imports):
    declared = names(for_users(setup))

    assert [(file, needs) for file, needs, _ in imports if not needs & declared] == []


def test_a_plain_install_can_import_the_package(setup, imports):
    required = names(setup["install_requires"])
    too_early = {file for file, needs, is_eager in imports if is_eager and not needs & required}

    assert [file for file in too_early if not file.startswith(MODULES_OF_EXTRAS)] == []


def test_every_range_has_a_lower_bound_and_holds_the_tested_version(setup):
    lines = (CHECKOUT / "constraints.txt").read_text().splitlines()
    pins = (line.split("==") for line in lines if line and not line.startswith("#"))
    tested = {canonicalize_name(name): version for name, version in pins}

    for requirement in map(Requirement, for_users(setup)):
        assert {">=", "=="} & {part.operator for part in requirement.specifier}, requirement
        if version := tested.get(canonicalize_name(requirement.name)):
            assert requirement.specifier.contains(version, prereleases=True), requirement


@pytest.mark.parametrize("name", INTERNALS_USED)
def test_a_library_whose_internals_we_use_is_held_to_the_tested_release(setup, name):
    (requirement,) = {r for r in map(Requirement, for_users(setup)) if r.name == name}
    major, minor, *_ = Version(version(name)).release

    assert not requirement.specifier.contains(f"{major}.{minor + 1}")
