"""What two real workers send in a step."""

import math

import pytest

from tests.support import step_counts, tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.support.reference import Replay
from tests.training import test_equivalence as equivalence

BUDGET = 350
# A worker has three clusters of four rows. They fit in two micro-batches only if mixed.
SHARED = {
    **equivalence.SHARED,
    **equivalence.UNSHARED,
    "selection.k": 6,
    "selection.budget": 0.9,
    "train.global_batch": 24,
    "train.micro_batch_tokens": BUDGET,
    "train.max_steps": 2,
    "train.sample_answers": 0,
}
RECORD = "from tests.support import step_counts\nstep_counts.record(RANK)\n"
GRADIENT_BYTES = 4 * sum(p.numel() for p in tiny.make_model().parameters())


@pytest.fixture(scope="module")
def second_steps(model_dir, data_file, tmp_path_factory):
    def launch(stages, prelude=""):
        folder, cases = (
            tmp_path_factory.mktemp("sent"),
            {f"z{s}": {"zero.stage": s} for s in stages},
        )
        shared = {**SHARED, "model.name": model_dir, "data.path": data_file}
        runs = sweep(2, cases, shared, folder, prelude=RECORD + prelude)
        counts = step_counts.read(folder, cases)
        return {stage: (runs[f"z{stage}"], counts[f"z{stage}"][1]) for stage in stages}

    return launch


@pytest.fixture(scope="module")
def stages(second_steps):
    return second_steps(equivalence.STAGES)


def reductions(step):
    """The gradient's reductions, without those of the losses, the norm and the flags."""
    return [sent for sent in step["collectives"] if "reduce" in sent["name"] and sent["bytes"] > 64]


@pytest.mark.parametrize("stage", [0, 1])
def test_stages_0_and_1_reduce_once_a_step(stages, stage):
    _, step = stages[stage]

    assert step["micro_batches"] >= 3
    assert reductions(step) == [
        {"name": "all_reduce", "bytes": GRADIENT_BYTES, "in_backward": False}
    ]


@pytest.mark.parametrize("stage", [2, 3])
def test_stages_2_and_3_reduce_once_in_each_of_the_fewest_micro_batches(stages, stage):
    run, step = stages[stage]
    fewest = math.ceil(run.metrics[1]["tokens"] / 2 / BUDGET)

    assert step["micro_batches"] == fewest < stages[0][1]["micro_batches"]
    assert [sent["bytes"] for sent in reductions(step)] == [GRADIENT_BYTES] * fewest
    assert step["overlaps"] and all(sent["in_backward"] for sent in reductions(step))
    assert Replay(run, tiny.ROWS).error < equivalence.TOLERANCE


@pytest.mark.parametrize("stage", equivalence.STAGES)
def test_a_step_sends_little_else(stages, stage):
    _, step = stages[stage]
    rest = [sent for sent in step["collectives"] if sent not in reductions(step)]

    assert sum(sent["name"] == "all_reduce" for sent in rest) <= 3
    # The new weights are gathered once. ZeRO-3 keeps tensors as small as these between passes.
    gathered = sum(sent["bytes"] for sent in rest if "gather" in sent["name"])
    assert gathered == (GRADIENT_BYTES if stage else 0)


def test_the_hook_is_exact_when_buckets_are_reduced_during_the_backward_pass(second_steps):
    small = "from cluster_ds.distributed import zero\nzero._BUCKET_ELEMENTS = 4000\n"
    for run, step in second_steps(some(2, of=(2, 3)), small).values():
        assert len(reductions(step)) >= 4 * step["micro_batches"]
        assert max(run.plan["weights"]) > 1.1 * min(run.plan["weights"])
        assert Replay(run, tiny.ROWS).error < equivalence.TOLERANCE
