"""The GPU's paths, on a second device that the CPU simulates. CONTRIBUTING.md has its limits."""

import json

import pytest

from cluster_ds.models.packed.architectures import HYBRID_DECODERS
from tests.support import forked, simulated_device, step_counts, tiny
from tests.support.commands import sweep
from tests.support.extent import EXHAUSTIVE, some
from tests.support.reference import Replay
from tests.training import test_equivalence as equivalence
from tests.training.test_equivalence import ADAMW, BFLOAT16, CHECKPOINTING, CLIPPED, LORA, OFFLOAD

pytestmark = pytest.mark.skipif(not simulated_device.IS_SUPPORTED, reason="torch is too old.")

PRELUDE = """
from tests.support import simulated_device, step_counts
simulated_device.install_for_jobs()
step_counts.record(RANK)
"""
WORKERS = 2 if EXHAUSTIVE else 1
JOBS = {
    "float32_z0": {"zero.stage": 0, **ADAMW, **equivalence.UNSHARED},
    "bfloat16_z2": {"zero.stage": 2, **BFLOAT16, "train.sample_answers": 1},
    "float32_z3": {"zero.stage": 3},
}
if EXHAUSTIVE:
    JOBS |= {
        "float32_lora_z1": {"zero.stage": 1, **LORA, **CHECKPOINTING, "selection.pick": "matched"},
        "float32_offload_z2": {"zero.stage": 2, **OFFLOAD},
        "bfloat16_z0": {"zero.stage": 0, **BFLOAT16, **equivalence.UNSHARED},
    }
UNPACKED = {"bloom", "mamba", "roberta"}
EXPERTS = {"mixtral", "qwen3_moe", "qwen3_5_moe_text", "qwen3_next", "lfm2_moe", "granitemoehybrid"}
EXPERTS |= {"gpt_oss", "olmoe", "qwen2_moe"}
PACKED = sorted(tiny.ARCHITECTURES.keys() - UNPACKED)
TREES = sorted(set(PACKED) - HYBRID_DECODERS)
PASSES = [
    *(f"{name}:float16" for name in some("qwen2", "gpt2", "gemma2", "gpt_oss", "lfm2", of=PACKED)),
    "mistral:float32",
    *(f"{name}:float16:tree" for name in some("gpt_oss", "gemma2", of=TREES)),
    "llama:float32:tree",
]


@pytest.fixture(scope="module")
def jobs(model_dir, data_file, tmp_path_factory):
    """Each job's run and counts. It embeds, clusters, trains, evaluates, generates and saves."""
    folder = tmp_path_factory.mktemp("simulated")
    shared = {**equivalence.SHARED, **CLIPPED, "model.name": model_dir, "data.path": data_file}
    shared |= {"model.dtype": "float32", "train.max_steps": 3, "train.sample_answers": 0}
    runs = sweep(WORKERS, JOBS, {**shared, "cache_dir": folder / "cache"}, folder, prelude=PRELUDE)
    return {name: (runs[name], steps) for name, steps in step_counts.read(folder, JOBS).items()}


@pytest.fixture(scope="module")
def passes(tmp_path_factory):
    folder, program = tmp_path_factory.mktemp("passes"), "tests.support.simulated_passes"
    return json.loads(forked.train(1, *PASSES, cwd=folder, program=program).stdout.splitlines()[-1])


def test_the_device_notes_waits_by_line_and_refuses_a_cpu_operand(passes):
    assert passes["misuse"]["waits"] == [1, 1, 2]
    assert "both sim and cpu" in passes["misuse"]["refusal"]


@pytest.mark.parametrize("job", JOBS)
def test_a_whole_job_on_the_device_equals_the_replay(jobs, job):
    run, _ = jobs[job]
    replay, is_exact = Replay(run, tiny.ROWS), job.startswith("float32")

    # Three steps move the weights little more than bfloat16 rounds them.
    assert replay.error < (equivalence.TOLERANCE if is_exact else 0.15)
    for name, expected in ("loss", replay.losses), ("grad_norm", replay.norms):
        logged = [step[name] for step in run.metrics]
        assert logged == pytest.approx(expected, rel=1e-3 if is_exact else 0.05)


def test_the_device_selects_the_rows_that_the_cpu_selects(jobs, tmp_path):
    run, steps = jobs["float32_z0"]
    shared = {**equivalence.SHARED, "train.max_steps": 1, "train.sample_answers": 0}
    shared |= {"model.name": run.config.model.name, "data.path": run.config.data.path}
    (on_cpu,) = sweep(1, {"cpu": {}}, shared, tmp_path).values()

    assert steps[0]["calls"]["bincount"] > 0  # k-means counts its clusters on the device
    # Restarts that find the same clusters number them differently, and rounding picks among them.
    assert len(set(zip(run.rows["cluster"], on_cpu.rows["cluster"], strict=True))) == 3
    assert run.kept == on_cpu.kept
    assert run.rows["distance"] == pytest.approx(on_cpu.rows["distance"], abs=1e-5)


def test_the_device_generates(jobs):
    assert jobs["bfloat16_z2"][0].summary["seconds"]["generate"] > 0


@pytest.mark.parametrize("job", JOBS)
def test_a_step_waits_for_the_device_once_outside_deepspeed(jobs, job):
    _, steps = jobs[job]

    assert steps[1]["micro_batches"] > 1
    for step in steps[1:]:
        ours = {line: count for line, count in step["waits"].items() if line != "deepspeed"}
        assert list(ours.values()) == [1], ours
        assert next(iter(ours)).startswith("cluster_ds/training/trainer.py:")


def test_batches_are_pinned_ahead_in_another_thread(jobs):
    _, steps = jobs["float32_z0"]

    assert sum(step["calls"].get("pin_ahead", 0) for step in steps) > 0
    assert not any("pin" in step["calls"] for step in steps[1:])


def test_the_log_names_the_kernel_that_runs(jobs):
    run, steps = jobs["bfloat16_z2"]

    assert "× sim, ZeRO-2, packed rows, varlen_attn attention." in run.result.stderr
    assert steps[1]["calls"]["_flash_attention_forward"] >= 2 * steps[1]["micro_batches"]
    assert "× sim, ZeRO-0, packed rows, SDPA attention." in run.result.stderr
    assert "_flash_attention_forward" not in jobs["float32_z0"][1][1]["calls"]


@pytest.mark.parametrize("case", PASSES)
def test_packed_rows_get_the_gradient_they_have_alone(passes, case):
    seen, is_sdpa = passes[case], case.startswith("gemma2:") or ":float32" in case

    assert seen["error"] < max(3 * seen["plain_error"], 1e-5)
    assert seen["kernel"] == ("SDPA" if is_sdpa else "varlen_attn")
    assert (seen["varlen_calls"] == 0) == is_sdpa


@pytest.mark.parametrize("case", PASSES)
def test_only_experts_make_a_pass_wait(passes, case):
    files = {line.split(":")[0] for line in passes[case]["waits"]}

    # Where torch has no grouped matmul, it reads the experts' sizes back, forwards and backwards.
    grouped_matmul = {"transformers/integrations/moe.py", "torch/autograd/graph.py"}
    assert files == (grouped_matmul if case.split(":")[0] in EXPERTS else set())


def test_an_adapter_with_tuned_tokens_does_not_wait(passes):
    assert passes["adapter"] == {}
