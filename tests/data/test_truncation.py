"""A job, `inspect` and the doctor say what a length limit cuts, and their advice keeps it."""

import re

import numpy as np
import pytest

import cluster_ds
from cluster_ds.errors import UserError
from tests.data.reading import expected
from tests.support import tiny
from tests.support.commands import in_process
from tests.support.extent import slow

LONG = [{"instruction": f"Count {n}.", "output": "red " * 20 * n} for n in range(1, 9)]
NO_ROOM = {"instruction": "red " * 300, "output": "b"}


def warnings_in(log):
    return list({record.getMessage() for record in log.records if record.levelname == "WARNING"})


def test_the_warning_counts_what_is_cut_and_its_limit_keeps_all(load, log):
    rows = [*LONG, NO_ROOM]
    load(rows, max_length=64)
    (warning,) = warnings_in(log)
    lengths = np.array([len(ids) for ids, _ in expected(rows)])
    trained = [np.array(labels) != -100 for _, labels in expected(rows)]

    assert f"cuts {(lengths > 64).sum()} of the 9 rows" in warning
    assert f"{(lengths - 64).clip(0).sum():,} of their {lengths.sum():,} tokens" in warning
    assert f"{sum(t[64:].sum() for t in trained):,} of the {sum(map(sum, trained)):,}" in warning
    assert f"data.max_length={lengths.max()} would keep every row" in warning
    log.clear()
    assert load(rows, max_length=int(lengths.max())).pool.lengths.tolist() == lengths.tolist()
    assert warnings_in(log) == []


def test_a_small_loss_and_divided_text_are_no_warning(load, log):
    rows = [{"instruction": f"{n}", "output": "red " * (40 if n else 60)} for n in range(200)]
    load(rows, max_length=len(expected(rows[:1])[0][0]) - 1)
    load([{"text": "red " * 500}], max_length=20)

    assert "cuts 1 of the 200 rows" in log.text
    assert warnings_in(log) == []


@pytest.mark.parametrize("max_length", [None, 64, 9999])
def test_no_advice_raises_the_limit_beyond_the_context(load, log, max_length):
    with pytest.raises(UserError, match="a model with a longer context") as error:
        load([NO_ROOM], context=64, max_length=max_length)

    assert "The model's context of 64 tokens cuts 1 of the 1 rows" in log.text
    assert not re.search(r"(?i)raise|would keep", f"{error.value} {log.text}")


def test_inspect_and_the_doctor_show_the_lengths_before_cutting(model_dir, tmp_path, capfd):
    tiny.write_rows(tmp_path / "long.jsonl", LONG)
    job = [f"model.name={model_dir}", "data.path=long.jsonl"]
    lengths = [len(ids) for ids, _ in expected(LONG)]

    def output(*arguments):
        assert not in_process(*arguments, *job, cwd=tmp_path)
        return capfd.readouterr().out

    table = rf"before cutting +{sum(lengths):,} +{min(lengths)} .* {max(lengths)}\n"
    assert re.search(table, output("inspect", "data.max_length=64"))
    checked = output("doctor", "doctor.gpu_gb=80", "data.max_length=64")
    assert "Every check passed" not in checked
    (advice,) = re.findall(r"(data.max_length=\d+)(?:, the model's whole context,)? would", checked)
    assert advice == f"data.max_length={max(lengths)}"
    assert "Every check passed" in output("doctor", "doctor.gpu_gb=80", advice)


@slow
def test_less_counts_the_rows_that_its_target_loses(model_dir, data_file, tmp_path, log):
    rows = [*LONG[:1], {"instruction": "a", "output": ""}, NO_ROOM]
    target = tiny.write_rows(tmp_path / "target.jsonl", rows)
    keys = {"selection.less.epochs": 1, "data.max_rows": 8, "data.max_length": 100}
    cluster_ds.select(
        data_file, model_dir, method="less", budget=0.5, target_path=str(target), overrides=keys
    )

    (lost,) = (warning for warning in warnings_in(log) if "loses 2 of its rows" in warning)
    assert "skipped 1 empty, 1 with no response token" in lost
    assert "cuts 1 of the 2 rows of selection.target_path" in log.text
