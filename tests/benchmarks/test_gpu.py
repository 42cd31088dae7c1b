"""The benchmark for a user's GPU counts the right FLOPs, and runs on a CPU too."""

import sys

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from benchmarks import gpu
from cluster_ds.config import Config, with_overrides
from tests.support import tiny
from tests.support.commands import CHECKOUT, execute
from tests.support.extent import EXHAUSTIVE


@pytest.mark.parametrize("peft", ["none", "lora"])
def test_the_model_flops_are_those_that_torch_counts(model_dir, peft):
    model, length = tiny.make_model().requires_grad_(peft == "none"), 20
    with FlopCounterMode(display=False) as counter:
        states = torch.randn(1, length, 32, requires_grad=True)
        model(inputs_embeds=states).logits.sum().backward()
    counts = counter.get_flop_counts()["Global"]
    # Eager attention also computes the pairs that the causal mask then removes.
    expected = counts[torch.ops.aten.mm] + counts[torch.ops.aten.bmm] * (length + 1) / (2 * length)

    config = with_overrides(Config(), {"model.name": str(model_dir), "peft.method": peft})
    assert gpu.model_flops(config, np.array([length])) == pytest.approx(expected, rel=1e-3)


@pytest.mark.skipif(not EXHAUSTIVE, reason="it starts a process for each contender")
def test_one_command_prints_both_trainers_figures(model_dir):
    options = ["--peft", "lora", "--max-length", 32, "--batch", 4, "--steps", 2]
    command = [sys.executable, "-m", "benchmarks.gpu", model_dir, *options, "--settings", "packing"]
    printed = execute(*command, cwd=CHECKOUT).stdout

    rows = [line.strip("| ").split(" | ") for line in printed.splitlines() if "| lora" in line]
    assert [row[1] for row in rows] == ["cluster_ds", "TRL"]
    assert rows[0][2].startswith("zero.stage=0 ")
    for _, _, _, speed, mfu, _, gigabytes, *_ in rows:
        assert int(speed.replace(",", "")) > 0 and mfu.endswith("%") and float(gigabytes) > 0


@pytest.mark.skipif(not EXHAUSTIVE, reason="it starts a process for each contender")
def test_the_whole_check_runs_to_its_end_on_a_cpu(tmp_path):
    out = tmp_path / "check.md"
    execute(sys.executable, "-m", "benchmarks.gpu_check", "--out", out, cwd=CHECKOUT)
    written = out.read_text()

    assert " skipped" in written and "Everything ran." in written
    assert (written.count("| cluster_ds |"), written.count("| TRL |")) == (2, 4)
