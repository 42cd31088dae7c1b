"""`auto` and the refusal, in real jobs on a machine whose free memory is made up."""

import json
import shutil

import pytest
from safetensors.torch import load_file
from torch.testing import assert_close

from cluster_ds import load_run
from cluster_ds.reporting.report_html.comparison import entries_of
from tests.support import forked, tiny
from tests.support.commands import Run, write_cases

# A job that `SHARES` names has that share of what stage 0 needs. Reading the weights is noted.
SCARCE = """
from pathlib import Path
from cluster_ds.config import with_overrides
from cluster_ds.memory import check
from cluster_ds.selection import loading
decide, load_model = check._decide, loading.load_model
def scarce(config, hardware, data, *rest):
    share = {shares}.get(config.wandb.name)
    usual = with_overrides(config, {{"zero.stage": 0, "train.micro_batch_tokens": 32}})
    need = check.choose_fit(usual, hardware, data.longest_row, lengths=data.pool.lengths)
    free = int(share * need.total_bytes) if share else hardware.device_bytes
    return decide(config, check.Hardware("cpu", 2, free, None), data, *rest)
def noted(config, *rest):
    Path(f"loaded-{{config.wandb.name}}").touch()
    return load_model(config, *rest)
check._decide, loading.load_model = scarce, noted
"""
SMALL = {"train.micro_batch_tokens": 32}
OTHER_AUTO_KEYS = [f"train.{key}" for key in ("gradient_checkpointing", "sequence_parallel")]
OTHER_AUTO_KEYS += ["train.tile_mlp", "zero.stage"]
CASES = {
    "roomy": {},
    "sharded": {**SMALL, "seed": 1},
    "explicit": {**SMALL, "seed": 1, "zero.stage": 0},
    "refused": {},
    "forced": {"train.check_memory": False, "train.max_steps": 1},
}
SHARES = {"sharded": 0.99, "explicit": 0.95, "refused": 0.5, "forced": 0.01}


@pytest.fixture(scope="module")
def job(data_file, tmp_path_factory):
    """A model whose optimiser state outweighs its activations and DeepSpeed's buffers."""
    model = tiny.save_model(tmp_path_factory.mktemp("wide"), hidden_size=256, intermediate_size=512)
    steps = {"train.max_steps": 2, "train.global_batch": 4, "train.save_every": 1}
    return {"model.name": model, "data.path": data_file, "selection.method": "full", **steps}


@pytest.fixture(scope="module")
def swept(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("auto")
    cases = {name: {**case, "wandb.name": name} for name, case in CASES.items()}
    arguments = write_cases(cases, job, folder)
    prelude = SCARCE.format(shares=SHARES)
    return folder, arguments, forked.train(2, *arguments, cwd=folder, prelude=prelude, fails=True)


def run_of(swept, name):
    return Run(swept[0] / f"out/{list(CASES).index(name)}")


def test_with_room_auto_comes_to_the_earlier_defaults_and_is_stored_as_numbers(swept):
    run = run_of(swept, "roomy")

    assert (run.config.zero.stage, run.config.train.micro_batch_tokens) == (0, 2048)
    assert run.summary["auto"] == ["train.micro_batch_tokens", *OTHER_AUTO_KEYS]
    assert "Chose zero.stage=0 train.micro_batch_tokens=2048: about" in swept[2].stderr


def test_with_less_room_auto_shards_and_makes_the_same_update(swept):
    sharded, explicit = run_of(swept, "sharded"), run_of(swept, "explicit")

    assert sharded.config.zero.stage > 0
    assert_close(
        load_file(sharded.folder / "model/model.safetensors"),
        load_file(explicit.folder / "model/model.safetensors"),
        atol=1e-5,
        rtol=0,
    )


def test_a_chosen_stage_that_nearly_fits_is_warned_of_and_kept(swept):
    log = swept[2].stderr.partition("Job 2 (")[2].partition("Job 3 (")[0]

    assert "Memory may run out. With zero.stage=0" in log
    assert "It would fit with zero.stage=auto" in log
    assert run_of(swept, "explicit").summary["status"] == "finished"


def test_a_job_that_cannot_fit_stops_before_the_weights_unless_it_is_forced(swept):
    folder, _, result = swept

    assert {path.name for path in folder.glob("loaded-*")} == {
        f"loaded-{name}" for name in CASES if name != "refused"
    }
    assert "Job 3 has failed: The job does not fit." in result.stderr
    assert "\nIt would fit with peft=" in result.stderr
    assert json.loads((folder / "out/3/summary.json").read_text())["status"] == "failed"
    assert run_of(swept, "forced").summary["steps"] == 1


def test_seeds_that_came_to_different_stages_are_one_entry_and_a_chosen_stage_is_another(swept):
    roomy, sharded, explicit = (load_run(swept[0] / f"out/{n}") for n in range(3))

    assert [(e.variant, len(e.runs)) for e in entries_of([roomy, sharded])] == [("", 2)]
    assert [e.settings["zero.stage"] for e in entries_of([sharded, explicit])] == ["auto", 0]


def test_with_more_room_finished_jobs_stay_and_a_resumed_one_keeps_what_it_had(swept, tmp_path):
    folder = shutil.copytree(swept[0], tmp_path / "again")
    before = run_of(swept, "sharded")
    summary = {**before.summary, "status": "interrupted"}
    (folder / "out/1/summary.json").write_text(json.dumps(summary))
    for checkpoint in sorted((folder / "out/1/checkpoints").glob("step-*"))[1:]:
        shutil.rmtree(checkpoint)
    case = folder / "conf/case/sharded.yaml"
    case.write_text(case.read_text().replace("micro_batch_tokens: 32", "micro_batch_tokens: auto"))

    result = forked.train(2, *swept[1], "+case=roomy,sharded", cwd=folder)
    after = Run(folder / "out/1")

    assert result.stderr.count("It is finished already") == 1
    assert "Resuming after step 1" in result.stderr
    assert after.config.zero.stage == before.config.zero.stage
    assert after.config.train.micro_batch_tokens == 32
    assert after.summary["auto"] == OTHER_AUTO_KEYS
    assert [line["loss"] for line in after.metrics] == [line["loss"] for line in before.metrics]
