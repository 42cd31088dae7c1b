"""Splitting sequences, tiling MLPs and recomputing some layers leave the update as it is."""

import json
import shutil

import pytest

from cluster_ds.config import Config, with_overrides
from cluster_ds.errors import UserError
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.supported_settings import require_supported
from tests.support import tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.support.reference import Replay
from tests.training.test_equivalence import (
    ADAMW,
    CHECKPOINTING,
    CLIPPED,
    LORA,
    ONE_ROW_LAST,
    SHARED,
    TOLERANCE,
    UNSHARED,
    models,
    on_stages,
)

SPLIT = {"train.sequence_parallel": 2, "train.micro_batch_tokens": 40}
TILED = {"train.tile_mlp": True}
FAMILIES = ("gpt_oss", "gemma2", "gpt2", "llama4_text", "ministral3", "mistral")
CASES = {
    2: {
        **on_stages({"split": SPLIT}, some(0, 3)),
        **on_stages({"split_unshared": {**SPLIT, **UNSHARED, **ADAMW, **CLIPPED}}, some(2)),
        **on_stages({"split_lora": {**SPLIT, **LORA, **CHECKPOINTING}}, some(1)),
        **{name: {**SPLIT, **case} for name, case in models(*some("gpt_oss", of=FAMILIES)).items()},
        # A tiny Gemma 4 magnifies the rounding of one step in the next, split or not.
        **on_stages(
            {"gemma4": {**SPLIT, "model.name": "gemma4_text", "train.max_steps": 1}}, some(of=[0])
        ),
        "split_on_head": {**SPLIT, **LORA, "peft.target_modules": "[q_proj,lm_head]"},
        **on_stages({"tiled": TILED}, some(2)),
        **on_stages({"tiled_lora": {**TILED, **LORA, **SPLIT, **CHECKPOINTING}}, some(3)),
        **on_stages(
            {"tiled_only_mlp": {**TILED, **LORA, "peft.target_modules": "[up_proj]"}}, (0,)
        ),
        **on_stages({"one_layer": {**LORA, "train.gradient_checkpointing": 0.5}}, some(3)),
    },
    # Two groups of two, and one of four in which the workers outnumber the key heads.
    4: {
        **on_stages(
            {"two_groups": {**SPLIT, **ONE_ROW_LAST, "train.redundancy_every": 1}}, some(3)
        ),
        **on_stages({"one_group": {**SPLIT, "train.sequence_parallel": 4}}, some(1)),
    },
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, model_dir, data_file):
    found = {}
    for workers, cases in CASES.items():
        folder = tmp_path_factory.mktemp("long_rows")
        for name in {case["model.name"] for case in cases.values() if "model.name" in case}:
            tiny.save_model(folder / name, name)
        shared = {**SHARED, "model.name": model_dir, "data.path": data_file, "train.epochs": 1}
        found |= sweep(workers, cases, shared, folder)
        for name in cases:
            found[name].config.model.name = str(folder / found[name].config.model.name)
    return found


@pytest.mark.parametrize("case", [*CASES[2], *CASES[4]])
def test_the_weights_and_losses_are_those_of_a_plain_replay(runs, case):
    run = runs[case]
    replay = Replay(run, tiny.ROWS)

    assert replay.error < TOLERANCE
    assert [step["loss"] for step in run.metrics] == pytest.approx(replay.losses, rel=1e-4)


def test_a_split_run_resumes_split_or_on_one_worker(model_dir, data_file, tmp_path):
    shared = {**SHARED, **ADAMW, "model.name": model_dir, "data.path": data_file}
    shared |= {"train.save_every": 2, "train.keep_checkpoints": 9, "zero.stage": 2}
    (first,) = sweep(2, {"job": SPLIT}, shared, tmp_path).values()

    for workers in some(1, of=(2, 1)):
        (first.folder / "summary.json").write_text(
            json.dumps({**first.summary, "status": "interrupted"})
        )
        for later in sorted((first.folder / "checkpoints").glob("step-*"))[1:]:
            shutil.rmtree(later)
        (resumed,) = sweep(workers, {"job": {}}, shared, tmp_path).values()

        assert "Resuming after step 2" in resumed.result.stderr
        assert resumed.config.train.sequence_parallel == workers
        assert Replay(resumed, tiny.ROWS).error < TOLERANCE


def test_a_token_that_workers_share_counts_once(runs):
    summary = runs["split_unshared_z2"].summary

    assert summary["tokens_computed"] == summary["tokens_trained"]


@pytest.mark.parametrize(
    ("architecture", "key", "value", "workers", "cause"),
    [
        ("llama", "sequence_parallel", 2, 3, "number of workers, which is 3"),
        ("llama", "sequence_parallel", 3, 3, "heads, of which there are 4"),
        ("lfm2", "sequence_parallel", 2, 2, "cannot take packed rows|carries state"),
        ("bloom", "sequence_parallel", 2, 2, "cannot take packed rows"),
        ("mixtral", "tile_mlp", True, 1, "mixture of experts"),
        ("llama", "router_loss", 0.01, 1, "this model is a llama"),
    ],
)
def test_what_a_model_cannot_do_is_refused_with_the_cause(architecture, key, value, workers, cause):
    config = with_overrides(Config(), {f"train.{key}": value})

    with pytest.raises(UserError, match=f"train.{key}=.*({cause})"):
        require_supported(config, PackedModel(tiny.make_model(architecture)), workers)
