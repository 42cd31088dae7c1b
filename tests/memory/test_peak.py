"""The memory model against the peaks that the kernel measures. The benchmark has the whole grid."""

import json

import pytest

from benchmarks.support.memory_peaks import save_with_tiny_copy
from tests.support import forked
from tests.support.commands import CHECKOUT
from tests.support.extent import some

SHAPE = {"hidden_size": 384, "intermediate_size": 1024, "num_hidden_layers": 6, "vocab_size": 2048}
CASES = [
    *({"zero.stage": stage} for stage in some(2)),
    *({"zero.stage": stage, "peft.method": "lora"} for stage in some(of=(0, 3))),
    *(
        {"optimizer.name": name, "model.dtype": "bfloat16"}
        for name in some(of=("sgd", "adafactor", "adamw_8bit"))
    ),
    *({"peft.method": "lora", "peft.modules_to_save": [name]} for name in some(of=("mlp",))),
]


def test_the_estimate_is_within_15_percent_of_the_measured_peak(tmp_path):
    shared = {"model.name": str(save_with_tiny_copy(tmp_path / "model", **SHAPE))}
    cases = json.dumps([{**shared, "train.micro_batch_tokens": 64, **case} for case in CASES])
    program = CHECKOUT / "benchmarks/support/memory_peaks.py"
    printed = forked.Job(2, cases, cwd=tmp_path, program=program).finish().stdout
    results = [json.loads(line) for line in printed.splitlines() if line.startswith("{")]

    assert len(results) == len(CASES)
    assert [r["estimated"] for r in results] == pytest.approx(
        [r["measured"] for r in results], rel=0.15
    )
