"""The commands that read a run explain the failures that a user can put right."""

from pathlib import Path

import pytest
import torch

from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import explain_failed_write, explain_out_of_memory
from tests.support.commands import in_process


@pytest.mark.parametrize("command", ["generate", "evaluate"])
@pytest.mark.parametrize("keys", [[], ["run=a", "model.name=b"]])
def test_either_a_run_or_a_model_is_named(tmp_path, command, keys):
    assert f"cluster-ds {command} run=DIR, or" in in_process(command, *keys, cwd=tmp_path)


def test_a_failed_allocation_gets_the_commands_advice():
    with pytest.raises(UserError, match=r"Memory ran out\. Less\."), explain_out_of_memory("Less."):
        torch.empty(2**60, dtype=torch.uint8)


def test_a_full_disk_names_the_folder():
    message = r"out cannot be written: No space left on device\. Move\."
    with pytest.raises(UserError, match=message), explain_failed_write(Path("out"), "Move."):
        Path("/dev/full").write_text("a")


def test_other_errors_keep_their_traceback():
    with pytest.raises(KeyError), explain_failed_write(Path(), ""), explain_out_of_memory(""):
        raise KeyError
