"""The paths that only a GPU takes. They are skipped without one."""

import sys

import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score

from cluster_ds.config import Config, ModelConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.doctor.tiny_step import compare_tiny_step
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.packed.support_check import try_packing
from cluster_ds.selection.kmeans import library
from cluster_ds.selection.kmeans.assignment import assign_clusters
from cluster_ds.selection.methods.less import Projection
from tests.evaluation.scoring import suites_in
from tests.models.packed.test_model import EXAMPLES, assert_same_losses_and_gradients
from tests.selection.kmeans.test_bounded import CUDA, blobs, cluster
from tests.selection.methods.naive import Naive
from tests.support import reference, tiny
from tests.support.commands import deepspeed, execute, in_process, sweep
from tests.support.reference import Replay
from tests.training import test_equivalence as equivalence

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
ON_GPUS = {"DS_ACCELERATOR": "cuda", "CUDA_VISIBLE_DEVICES": None}


def test_cuml_finds_planted_clusters(log):
    pytest.importorskip("cuml")
    points, truth = blobs([30, 20, 25])

    assert adjusted_rand_score(truth, cluster(points, 3, 1, 37, CUDA).clusters) == 1
    assert "cuML runs k-means on 75 of the 75 rows" in log.text
    assert "cuML failed" not in log.text


def test_cuml_streams_a_mapped_pool_in_several_buffers(log, tmp_path, monkeypatch):
    pytest.importorskip("cuml", "26.8")
    monkeypatch.setattr(library, "_BUFFER_BYTES", 2**16)
    points, truth = blobs([15_000, 14_000, 11_000])
    np.save(tmp_path / "points.npy", points)
    mapped = np.load(tmp_path / "points.npy", mmap_mode="c")

    assert adjusted_rand_score(truth, cluster(mapped, 3, 1, 20_000, CUDA).clusters) == 1
    assert "on 40,000 of the 40,000 rows" in log.text and "cuML failed" not in log.text


def test_the_assignment_is_the_same_as_on_the_cpu():
    costs = torch.from_numpy(np.random.default_rng(0).random((500, 6)) + np.arange(6))

    assert torch.equal(
        assign_clusters(costs.cuda(), 60, 100)[0].cpu(), assign_clusters(costs, 60, 100)[0]
    )


def gradient_error(model, original, batch, rows):
    """Returns the distance of a packed batch's gradient from that of each row alone, on the CPU."""
    sum(reference.row_loss(original, row.input_ids, row.labels) for row in rows).backward()
    model(batch.to(CUDA), 1.0).total.backward()
    pairs = zip(model.parameters(), original.parameters(), strict=True)
    errors = [
        (got.grad.to_dense().cpu() - want.grad).norm() / want.grad.norm() for got, want in pairs
    ]
    return max(errors).item()


@pytest.mark.parametrize("as_tree", [False, True])
@pytest.mark.parametrize("architecture", ["llama", "mistral", "gemma2", "gpt_oss"])
def test_half_precision_attention_keeps_rows_apart_with_windows_and_sinks(architecture, as_tree):
    # Rounding could send a token to other experts, so every token goes to them all.
    settings = {"num_experts_per_tok": 6} if architecture == "gpt_oss" else {}
    original = tiny.make_model(architecture, **settings)
    model = packed(tiny.make_model(architecture, **settings).to(CUDA, torch.float16))
    rows = list(tiny.forked_examples(8, run=40))

    assert gradient_error(model, original, PackedBatch.of(rows, as_tree), rows) < 0.05


@pytest.mark.parametrize("architecture", ["llama", "qwen3", "gemma2", "phi3", "qwen3_moe"])
def test_ligers_kernels_pass_their_checks_and_give_the_same_gradients(architecture, log):
    pytest.importorskip("liger_kernel")
    model = PackedModel(tiny.make_model(architecture).to(CUDA))
    batches = [PackedBatch.of(EXAMPLES).to(CUDA)]

    assert "forward" in vars(model.transformer.model.norm)
    assert_same_losses_and_gradients(tiny.make_model(architecture), model, batches, tolerance=1e-4)
    assert "Liger" not in log.text


@pytest.mark.parametrize("architecture", ["qwen3_next", "gpt_oss", "olmoe"])
def test_experts_pass_the_start_up_check_in_bfloat16(architecture):
    model = packed(tiny.make_model(architecture, num_hidden_layers=2).to(CUDA, torch.bfloat16))

    assert model.uses_fast_path


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_the_doctors_tiny_step_passes(dtype):
    finding = compare_tiny_step(CUDA, dtype)

    assert finding.status == "ok", finding


def test_a_job_lets_torch_grow_its_blocks_of_memory(tmp_path):
    program = """
import torch
from cluster_ds.distributed.workers import join_workers
with join_workers() as workers:
    held = torch.ones(2**22, device=workers.device)
    assert all(segment["is_expandable"] for segment in torch.cuda.memory_snapshot())
"""
    unset = dict.fromkeys(("PYTORCH_ALLOC_CONF", "PYTORCH_CUDA_ALLOC_CONF"))

    assert execute(sys.executable, "-c", program, cwd=tmp_path, env=ON_GPUS | unset).returncode == 0


def packed(causal_lm):
    model = PackedModel(causal_lm)
    config = Config(model=ModelConfig(dtype=str(causal_lm.dtype).removeprefix("torch.")))
    assert try_packing(model, config, Workers(device=CUDA), longest_row=256) is None
    return model


def on_gpus(cases, shared, folder):
    workers = min(2, torch.cuda.device_count())
    return sweep(workers, cases, shared, folder, deepspeed, env=ON_GPUS)


LONG_ROWS = {"train.tile_mlp": True, "train.gradient_checkpointing": 0.5, **equivalence.LORA}
LONG_ROWS |= {"train.sequence_parallel": min(2, torch.cuda.device_count())}
JOBS = {
    "full": equivalence.on_stages({"full": {}}),
    "lora": equivalence.on_stages({"lora": equivalence.LORA}),
    "offload": equivalence.on_stages({"offload": equivalence.OFFLOAD}, (2, 3)),
    "long_rows": equivalence.on_stages({"long_rows": LONG_ROWS}, (0, 3)),
    "experts": equivalence.on_stages({"experts": {"train.router_loss": 0.5}}, (0, 3)),
    "bfloat16": {
        **equivalence.on_stages({"full": equivalence.BFLOAT16}, (0, 2)),
        "lora": {**equivalence.BFLOAT16, **equivalence.LORA},
    },
}


@pytest.mark.parametrize("kind", JOBS)
def test_weights_equal_the_replay(kind, data_file, tmp_path):
    model = tiny.save_model(tmp_path / "model", "mixtral" if kind == "experts" else "llama")
    shared = {**equivalence.SHARED, "model.name": model, "data.path": data_file}
    runs = on_gpus(JOBS[kind], {**shared, "model.dtype": "float32"}, tmp_path)

    errors = {name: Replay(run, tiny.ROWS).error for name, run in runs.items()}
    assert max(errors.values()) < (0.1 if kind == "bfloat16" else equivalence.TOLERANCE), errors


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
    runs = on_gpus(cases, shared, tmp_path)

    expected = Naive(model_dir, tiny.ROWS).ifd(runs["ifd"].rows["row"])
    assert runs["ifd"].rows["score"] == pytest.approx(expected, rel=1e-3)
    for run in runs.values():
        scored = suites_in(run.folder)["loss"]["scores"]["loss"]
        assert len(run.kept) == 17 and scored == pytest.approx(run.summary["eval_loss"], rel=1e-4)
    assert in_process("analyze", f"run={runs['less'].folder}", "rows=8", cwd=tmp_path) is None
