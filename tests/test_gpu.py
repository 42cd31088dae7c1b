"""The paths that only a GPU takes. They are skipped without one."""

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from cluster_ds.models.packed.attention import attention_kernel
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.kmeans.assignment import assign_clusters
from cluster_ds.selection.methods.less import Projection
from tests.evaluation.scoring import suites_in
from tests.models.packed.test_model import EXAMPLES, assert_same_losses_and_gradients
from tests.selection.kmeans.test_bounded import CUDA, blobs, cluster
from tests.selection.methods.naive import Naive
from tests.support import tiny
from tests.support.commands import deepspeed, in_process, sweep
from tests.support.reference import Replay
from tests.training import test_equivalence as equivalence

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ON_GPUS = {"DS_ACCELERATOR": "cuda", "CUDA_VISIBLE_DEVICES": None}


def test_cuml_finds_planted_clusters(log):
    pytest.importorskip("cuml")
    points, truth = blobs([30, 20, 25])

    assert adjusted_rand_score(truth, cluster(points, 3, 1, 37, CUDA).clusters) == 1
    assert "Clustering with cuML" in log.text


def test_the_assignment_is_the_same_as_on_the_cpu():
    costs = torch.from_numpy(np.random.default_rng(0).random((500, 6)) + np.arange(6))

    assert torch.equal(
        assign_clusters(costs.cuda(), 60, 100)[0].cpu(), assign_clusters(costs, 60, 100)[0]
    )


@pytest.mark.parametrize("architecture", ["llama", "mistral", "gemma2"])
def test_one_call_for_all_rows_keeps_them_apart(architecture):
    if attention_kernel(CUDA, torch.float16, tiny.make_model(architecture).config) == "SDPA":
        pytest.skip("needs an Ampere GPU or a later one, and for Gemma 2 flash-attn")
    model = PackedModel(tiny.make_model(architecture).to(CUDA, torch.float16))
    batches = [PackedBatch.of(EXAMPLES).to(CUDA)]

    assert_same_losses_and_gradients(tiny.make_model(architecture), model, batches, tolerance=0.02)


@pytest.mark.parametrize("architecture", ["llama", "mistral", "qwen2", "qwen3"])
def test_ligers_kernels_give_the_same_losses_and_gradients(architecture):
    pytest.importorskip("liger_kernel")
    model = PackedModel(tiny.make_model(architecture).to(CUDA))
    batches = [PackedBatch.of(EXAMPLES).to(CUDA)]

    assert "forward" in vars(model.transformer.model.norm)
    assert_same_losses_and_gradients(tiny.make_model(architecture), model, batches, tolerance=1e-4)


def test_weights_equal_the_replay(model_dir, data_file, tmp_path):
    shared = {**equivalence.SHARED, "model.name": model_dir, "data.path": data_file}
    cases = {
        **equivalence.on_stages({"full": {}, "lora": equivalence.LORA}),
        **equivalence.on_stages({"offload": equivalence.OFFLOAD}, (2, 3)),
    }
    workers = min(2, torch.cuda.device_count())
    runs = sweep(
        workers, cases, {**shared, "model.dtype": "float32"}, tmp_path, deepspeed, env=ON_GPUS
    )

    errors = {name: Replay(run, tiny.ROWS).error for name, run in runs.items()}
    assert max(errors.values()) < equivalence.TOLERANCE, errors


def test_the_projection_keeps_cosines_in_bfloat16():
    vectors = torch.randn(3, 50_000, device=CUDA) + torch.randn(50_000, device=CUDA)
    exact, projected = map(
        torch.nn.functional.normalize, (vectors, Projection(8192, 0)(vectors.bfloat16()))
    )

    assert (exact @ exact.T - projected @ projected.T).abs().max() < 0.05


def test_the_baselines_run_and_their_models_are_scored_and_analysed(model_dir, data_file, tmp_path):
    shared = {"model.name": model_dir, "data.path": data_file, "model.dtype": "float32"}
    shared |= {"selection.budget": 0.3, "evaluate.suite": "loss", "train.redundancy_every": 1}
    cases = {method: {"selection.method": method} for method in ("ifd", "less", "s2l")}
    runs = sweep(min(2, torch.cuda.device_count()), cases, shared, tmp_path, deepspeed, env=ON_GPUS)

    expected = Naive(model_dir, tiny.ROWS).ifd(runs["ifd"].rows["row"])
    assert runs["ifd"].rows["score"] == pytest.approx(expected, rel=1e-3)
    for run in runs.values():
        scored = suites_in(run.folder)["loss"]["scores"]["loss"]
        assert len(run.kept) == 17 and scored == pytest.approx(run.summary["eval_loss"], rel=1e-4)
    assert in_process("analyze", f"run={runs['less'].folder}", "rows=8", cwd=tmp_path) is None
