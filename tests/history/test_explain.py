"""What `explain` says of a row agrees with the run's own files."""

import re
import shutil

import cluster_ds
from tests.history.conftest import COPY, LISTED, ORIGINAL, SKIPPED
from tests.reporting.planted import page_text
from tests.support import tiny
from tests.support.commands import CHECKOUT


def test_every_row_is_explained_by_the_steps_that_trained_on_it(weeks, command):
    run = weeks.first
    assert len(run.trained - set(run.kept)) > 10  # later epochs took other rows

    for row in range(0, len(run.data), 3):
        said = command("explain", f"run={run.folder}", f"row={row}")
        steps = [str(step["step"]) for step in run.metrics if row in step["rows"]]
        told = re.search(r"trained on in steps? ([\d, ]+)", said)
        assert (told[1].split(", ") if told else []) == steps
        assert ("held out" in said) == (row in run.held_out)
        if steps:
            index = run.rows["row"].index(row)
            cluster, rank, weight = (run.rows[key][index] for key in ("cluster", "rank", "weight"))
            assert f"in cluster {cluster}," in said
            assert f"the weight {weight:.3g}. " in said
            assert f"drawing is {rank + 1}." in said


def test_a_row_that_was_left_out_has_its_reason(weeks, command):
    def said(row):
        return command("explain", f"run={weeks.first.folder}", f"row={row}")

    assert "skipped, because it has no prompt or no response" in said(SKIPPED)
    assert "data.drop_rows lists it" in said(LISTED)
    assert f"exact copy of row {ORIGINAL}" in said(COPY)
    copies = dict(zip(weeks.first.rows["row"], weeks.first.rows["copy_of"], strict=True))
    row, original = next((row, other) for row, other in copies.items() if other >= 0)
    assert f"as a near copy of row {original}." in said(row)


def test_a_row_is_found_by_its_id_or_its_text_although_the_file_has_changed(weeks, command):
    run = f"run={weeks.first.folder}"
    words = weeks.first.data[31]["instruction"].upper()

    assert command("explain", run, "id=T-031", "id_column=Ticket").startswith("Row 31 is row 31 ")
    assert command("explain", run, f"text={words}").startswith("Row 31 is ")
    assert "not among the rows that the run" in command(
        "explain", run, "id=T-170", "id_column=ticket"
    )
    assert "no longer in data.path" in command("explain", run, "row=20")
    assert "Name one of category, instruction, output, ticket" in command("explain", run, "id=T-1")
    assert "end with 149" in command("explain", run, "row=150")
    assert "Name a run and one row" in command("explain", run, "row=1", "text=a")


def test_it_needs_neither_the_model_nor_the_data(model_dir, tmp_path, command):
    rows = [*tiny.task_rows("reverse", 40)]
    rows += [
        {"instruction": f"Say {n}.", "output": "As an AI, I cannot help with that."}
        for n in range(3)
    ]
    tiny.write_rows(tmp_path / "rows.jsonl", rows)
    model = shutil.copytree(model_dir, tmp_path / "model")
    keys = ["data.drop=refusal", "data.holdout=0", "train.max_steps=1", "selection=full"]
    run = cluster_ds.finetune(
        tmp_path / "rows.jsonl", model, output_dir=tmp_path / "run", overrides=keys
    )
    for path in model, run.path / "model":
        shutil.rmtree(path)
    (tmp_path / "rows.jsonl").unlink()

    said = [command("explain", "run=run", f"row={row}") for row in range(43)]
    assert "dropped by the audit before selection: refusal. refusal: " in said[41]
    assert sum("the run ended with step 1" in text for text in said) == 40 - 16


def test_the_page_shows_the_rows_that_were_really_trained(weeks):
    run = weeks.first
    page = page_text(run.folder / "report.html")
    untrained = re.findall(r"Not trained (.*?)(?:Rows of cluster|Training Loss)", page)

    assert f"{len(run.trained)} over all steps" in page
    assert untrained
    assert not run.trained & {
        int(row) for text in untrained for row in re.findall(r"row (\d+)", text)
    }


def test_a_run_of_an_earlier_release_is_explained_from_its_data(command):
    stored = CHECKOUT / "tests/stored"
    keys = f"run={stored / 'dece820/finished'}", f"data.path={stored / 'v1/rows.jsonl'}"

    said = [command("explain", *keys, f"row={row}") for row in range(12)]
    assert any("It was trained on in step" in text for text in said)
    assert "does not list its rows" in command("explain", keys[0], "row=0")
