"""ZeRO-3 with its limits scaled down like the model, since a toy never reaches the real ones.

The models have the proportions of Llama 3 8B at a 128th of its width, and so 1/128² of its weights.
"""

import pytest

from cluster_ds.config import Config
from cluster_ds.distributed.zero import deepspeed_config
from tests.support import step_counts, tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.support.reference import Replay
from tests.training import test_equivalence as equivalence
from tests.training.test_equivalence import CHECKPOINTING, LORA

SCALE = 128**2
SHAPE = {"vocab_size": 1002, "num_hidden_layers": 32, "initializer_range": 0.05}
MODELS = {
    "untied": ("llama", {"intermediate_size": 112, "tie_word_embeddings": False}),
    "tied": ("llama", {"intermediate_size": 112}),
    "experts": ("qwen3_moe", {"num_experts": 8}),
}
OURS = deepspeed_config(Config())["zero_optimization"]
LIMITS = {
    **{key: size // SCALE for key, size in OURS.items() if key.startswith("stage3_")},
    "stage3_max_reuse_distance": 10**9 // SCALE,  # DeepSpeed's default
    "stage3_param_persistence_threshold": 32,  # the norms stay whole, as they do at real size
}
# With DeepSpeed's own limit, the held-out pass ends while the backward pass's weights are arriving.
FAR_AHEAD = {"zero.options.zero_optimization.stage3_max_live_parameters": 10**9 // SCALE}
ALL_CASES = {
    "checkpointing": ("untied", CHECKPOINTING),
    "experts": ("experts", {}),
    "plain": ("untied", {}),
    "tied": ("tied", CHECKPOINTING),
    "lora": ("untied", {**LORA, **CHECKPOINTING}),
    "experts_checkpointing": ("experts", CHECKPOINTING),
    "far_ahead": ("untied", {**LORA, **CHECKPOINTING, **FAR_AHEAD}),
}
CASES = some("far_ahead", "experts", of=ALL_CASES)
# The selection's forward pass has an engine of its own, which comes before that of training.
SHARED = {
    **equivalence.SHARED,
    "train.micro_batch_tokens": 2048,
    "train.max_steps": 3,
    "train.sample_answers": 0,
    "zero.stage": 3,
    **{f"zero.options.zero_optimization.{key}": size for key, size in LIMITS.items()},
}
RECORD = (
    "from tests.support import step_counts\n"
    "step_counts.record(RANK)\n"
    "step_counts.record_gathers()\n"
)


@pytest.fixture(scope="module")
def jobs(data_file, tmp_path_factory):
    """Each case's run, and the counts of its third step. ZeRO-3 has learnt its order by then."""
    folder, cases = tmp_path_factory.mktemp("scaled"), {}
    for name in CASES:
        model, keys = ALL_CASES[name]
        architecture, settings = MODELS[model]
        saved = tiny.save_model(folder / model, architecture, **SHAPE, **settings)
        cases[name] = {**keys, "model.name": saved}
    runs = sweep(2, cases, {**SHARED, "data.path": data_file}, folder, prelude=RECORD)
    counts = step_counts.read(folder, cases)
    return {name: (runs[name], counts[name][2]) for name in cases}


@pytest.mark.parametrize("case", CASES)
def test_gathers_are_prefetched_and_each_weight_is_gathered_twice_at_most(jobs, case):
    _, step = jobs[case]
    events = step["gathers"]
    gathered = sum(sent["bytes"] for sent in step["collectives"] if "gather" in sent["name"]) / 4
    prefetched = events["forward_prefetch_submit"] + events["backward_prefetch_submit"]

    assert not {"forward_fetch_submit", "backward_fetch_submit"} & events.keys()
    assert prefetched > 0.99 * gathered  # the rest is the norms, after the update
    assert gathered <= 2 * events["weights"] * step["micro_batches"]


@pytest.mark.parametrize("case", CASES)
def test_the_forward_pass_leaves_only_its_last_weights_whole(jobs, case):
    events = jobs[case][1]["gathers"]

    assert 0 < events["left_whole"] < 0.2 * events["weights"]


@pytest.mark.parametrize("case", CASES)
def test_the_update_is_exact(jobs, case):
    run, _ = jobs[case]

    assert Replay(run, tiny.ROWS).error < equivalence.TOLERANCE
