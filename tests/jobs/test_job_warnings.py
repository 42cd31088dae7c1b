"""A run's summary holds what its job warned of."""

import logging

import pytest

import cluster_ds
from cluster_ds.jobs.job_warnings import collected_warnings, collecting_warnings
from tests.api.jobs import SETTINGS

LOGGER = logging.getLogger("cluster_ds")


class Warns(cluster_ds.Callback):
    def __init__(self, fails_at=None):
        self.fails_at = fails_at

    def on_start(self, run):
        LOGGER.warning("At each start.")

    def on_step(self, metrics):
        LOGGER.warning("Step %d.", metrics.step)
        if metrics.step == self.fails_at:
            raise RuntimeError("on purpose")


def test_a_block_has_its_own_warnings_and_those_around_it(log):
    with collecting_warnings(["of the process"]):
        with collecting_warnings():
            LOGGER.warning("of the first job")
        with collecting_warnings(["of its config"]):
            LOGGER.info("no warning")
            LOGGER.warning("of the second job")

            assert collected_warnings() == ["of the process", "of its config", "of the second job"]
    assert collected_warnings() == []


def test_a_resumed_run_has_each_warning_once_though_the_caller_hides_them(
    model_dir, data_file, tmp_path, log
):
    job = {"output_dir": tmp_path, "overrides": SETTINGS}
    LOGGER.setLevel(logging.ERROR)
    with pytest.raises(RuntimeError, match="on purpose"):
        cluster_ds.finetune(data_file, model_dir, callbacks=[Warns(fails_at=2)], **job)
    run = cluster_ds.finetune(data_file, model_dir, callbacks=[Warns()], **job)

    ours = [text for text in run.summary.warnings if text.startswith(("At each", "Step"))]
    assert ours == ["At each start.", "Step 1.", "Step 2.", "Step 3.", "Step 4."]
    assert not log.records
