"""A stopped export leaves no copy of the model behind."""

import signal

import pytest

from cluster_ds.config import ExportConfig
from cluster_ds.export.command import export
from cluster_ds.files import atomic_write_unlocked
from tests.support import forked
from tests.support.extent import some

# Runs the command, which stops itself once the weights are in its draft.
STOPPED_EXPORT = """
import os, signal
from cluster_ds import cli
from cluster_ds.export import transformers_folder
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
transformers_folder.model_card = lambda *_: signal.raise_signal(int(os.environ["STOP"]))
cli.main()
"""
SIGNALS = (signal.SIGTERM, signal.SIGKILL, signal.SIGINT, signal.SIGHUP)


@pytest.mark.parametrize("number", some(*SIGNALS[:2], of=SIGNALS))
def test_its_draft_is_removed_at_once_or_by_the_next_export(chatbot_run, tmp_path, number):
    (script := tmp_path / "stopped.py").write_text(STOPPED_EXPORT)
    exports, run = tmp_path / "exports", str(chatbot_run.folder)
    arguments = ["export", f"run={run}", f"output_dir={exports}/first"]
    options = {"program": script, "cwd": tmp_path, "env": {"STOP": int(number)}}
    result = forked.train(1, *arguments, **options, fails=True)

    if number == signal.SIGKILL:
        assert list(exports.rglob("*.safetensors"))
    else:
        assert (result.returncode, list(exports.iterdir())) == (128 + number, [])
    export(ExportConfig(run=run, output_dir=str(exports / "second")))
    assert [path.name for path in exports.iterdir()] == ["second"]


def test_only_the_drafts_of_dead_writers_are_removed(tmp_path):
    of_earlier_release, of_a_job = (
        tmp_path / ".draft-0123abcd-b",
        tmp_path / ".draft-0123abcd-model",
    )
    of_earlier_release.mkdir()
    of_a_job.mkdir()
    with atomic_write_unlocked(tmp_path / "a") as first:
        first.write_text("first")
        with atomic_write_unlocked(tmp_path / "b") as second:
            second.write_text("second")

    assert {path.name for path in tmp_path.iterdir()} == {"a", "b", of_a_job.name}
    assert (tmp_path / "a").read_text() == "first"
