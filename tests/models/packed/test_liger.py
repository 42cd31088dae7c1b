"""Liger's real kernels, in Triton's interpreter. tests/test_gpu.py runs them compiled."""

import json
import os
import sys
from importlib.machinery import PathFinder

import pytest

from cluster_ds.models.packed.architectures import PATCHED_ARCHITECTURES
from tests.support import tiny
from tests.support.commands import CHECKOUT, execute
from tests.support.extent import some

FAMILIES = some("qwen3", "gemma2", of=sorted(PATCHED_ARCHITECTURES & tiny.ARCHITECTURES.keys()))


@pytest.fixture(scope="module")
def seen():
    # LIGER_DIR keeps Triton from the other tests, in which torch and DeepSpeed would load it.
    folders = [str(CHECKOUT), *filter(None, [os.environ.get("LIGER_DIR")])]
    if not all(PathFinder.find_spec(n, folders + sys.path) for n in ("triton", "liger_kernel")):
        pytest.skip("needs triton and liger-kernel, installed or in the folder LIGER_DIR")
    command = [sys.executable, "-m", "tests.support.interpreted_liger", *FAMILIES]
    result = execute(*command, cwd=CHECKOUT, env={"PYTHONPATH": os.pathsep.join(folders)})
    return json.loads(result.stdout.splitlines()[-1])


@pytest.mark.parametrize("family", FAMILIES)
def test_the_losses_and_every_gradient_are_those_of_transformers(seen, family):
    assert seen[family]["error"] < 5e-5
    assert seen[family]["warnings"] == []


@pytest.mark.parametrize(("family", "activation"), [("qwen3", "swiglu"), ("gemma2", "geglu")])
def test_each_kernel_runs_in_every_layer(seen, family, activation):
    # Each of the two layers has four norms, and one more follows them.
    assert seen[family]["calls"] == {
        "rms_norm_backward": 9,
        "rope_backward": 2,
        f"{activation}_backward": 2,
        "cross_entropy_": 1,
    }


def test_a_planted_fault_costs_only_its_kernel_and_one_line(seen):
    rotary, activation = seen["planted"]["warnings"]

    assert "rotary embedding fails (division by zero)" in rotary
    assert "activation differs" in activation
    assert seen["planted"]["calls"].keys() == {"rms_norm_backward", "cross_entropy_"}
    assert seen["planted"]["error"] < 5e-5
