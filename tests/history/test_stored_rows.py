"""A stored run's rows keep their hashes and their side of the split in every later release."""

import json
import shutil

import pyarrow.parquet as pq
import pytest

from tests.support import forked
from tests.support.commands import CHECKOUT, Run

STORED = CHECKOUT / "tests/stored"
# all_rows_v1/ is this job on one worker, with the model and rows of v1/.
JOB = "model.name=model data.path=rows.jsonl data.holdout=0.2 data.drop_rows=[2] selection.k=2"
JOB += " selection.budget=0.4 selection.resample=true selection.deduplicate=true train.epochs=2"
JOB += " train.global_batch=4 train.sample_answers=0"


@pytest.fixture
def home(tmp_path):
    shutil.copytree(STORED / "v1/model", tmp_path / "model")
    shutil.copytree(STORED / "all_rows_v1", tmp_path / "stored")
    shutil.copy(STORED / "v1/rows.jsonl", tmp_path)
    return tmp_path


def test_the_same_job_finds_the_stored_rows_and_holds_out_the_same(home, command):
    forked.train(1, *JOB.split(), "output_dir=new", cwd=home)
    folders = home / "stored", home / "new"
    old, new = (pq.read_table(each / "selection/all_rows.parquet").to_pylist() for each in folders)

    assert [row["row"] for row in old if row["state"] == "held_out"] == [7, 21]
    assert [{key: row[key] for key in old[0]} for row in new] == old
    assert " new 0 " in command("diff", *folders)
    losses = [json.loads((each / "row_losses.json").read_text()) for each in folders]
    assert losses[0]["digests"] == losses[1]["digests"]


def test_stored_rows_are_explained_without_the_data_unless_their_format_is_newer(home, command):
    (home / "rows.jsonl").unlink()
    assert "held out" in command("explain", "run=stored", "row=21")

    file = home / "stored/selection/all_rows.parquet"
    pq.write_table(pq.read_table(file).replace_schema_metadata({"format_version": "99"}), file)
    assert "format version 99" in command("explain", "run=stored", "row=21")


def test_a_job_that_joins_a_sweep_takes_its_split(home):
    sweep = ["-m", *JOB.split(), "output_dir=sweep"]
    forked.train(1, *sweep, "seed=0,1", "data.holdout_by=position", cwd=home)
    forked.train(1, *sweep, "seed=0,1,2", cwd=home)

    assert Run(home / "sweep/2").rows["row"] == Run(home / "sweep/0").rows["row"]
