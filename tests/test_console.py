"""What a job lets through of the libraries' output."""

import os

import pytest

from cluster_ds import console


@pytest.mark.parametrize("is_asked_for", [False, True])
def test_nccls_log_is_shown_if_the_user_asks_for_it(monkeypatch, capfd, is_asked_for):
    monkeypatch.setattr(console, "_quiet_loggers", lambda: None)
    monkeypatch.delenv("NCCL_DEBUG", raising=False)
    if is_asked_for:
        monkeypatch.setenv("NCCL_DEBUG", "INFO")
    with console.quiet_libraries(verbose=False):
        os.write(1, b"NCCL INFO")

    assert tuple(capfd.readouterr()) == ("", "NCCL INFO" * is_asked_for)
