"""Fetched data outlasts the hub's failures and its new commits."""

import datasets
import pytest

from cluster_ds.data.sources.hub import HubData
from cluster_ds.data.sources.splits import Split
from cluster_ds.errors import UserError
from tests.support import hub

DATA = HubData("me/rows", None, None)


def files(version):
    splits = {f"{name}.csv": f"q,a\n{name},{version}\n".encode() for name in ("train", "test")}
    return {**splits, "README.md": version.encode()}


@pytest.fixture
def state(tmp_path):
    state = hub.Published({"me/rows": {v: files(v) for v in ("old", "new")}}, {"main": "old"})
    with hub.serving_this_process(state, tmp_path):
        yield state


def read(split):
    (path,) = DATA.read(Split(split)).values()
    return path.read_text().split()[-1]


@pytest.mark.parametrize("failure", hub.FAILURES)
def test_a_fetched_split_is_used_at_once_if_the_hub_fails(state, log, failure):
    read("train")
    state.failure, state.requests = failure, []

    assert read("train") == "train,old"
    assert len(state.requests) == 1
    assert f"Using the fetched copy of me/rows, at commit {hub.commit_of('old')}" in log.text


@pytest.mark.parametrize(("failure", "words"), hub.OUTAGES.items())
def test_an_outage_is_named_for_a_split_that_was_not_fetched(state, failure, words):
    read("train")
    state.failure = failure

    with pytest.raises(UserError, match=f"not been fetched in full, and the hub .*{words}"):
        read("test")


@pytest.mark.parametrize("reader", ["ours", "datasets"])
def test_a_new_commit_that_was_read_in_part_does_not_hide_the_fetched_one(state, reader):
    read("train"), read("test")
    state.branches["main"] = "new"
    hub.forget_commits()
    if reader == "ours":
        assert read("train") == "train,new"
    else:
        datasets.load_dataset_builder("me/rows")

    with hub.offline():
        assert read("test") == "test,old"
