"""Uploads, through the real client and a hub of our own on loopback."""

import os
import shlex

import pytest
from huggingface_hub import constants

from cluster_ds.export import push
from tests.support import hub as stand_in
from tests.support.commands import SCRIPTS, execute, in_process, sweep
from tests.support.hub import Repository


@pytest.fixture(scope="module")
def run(model_dir, data_file, tmp_path_factory):
    settings = {"model.name": model_dir, "data.path": data_file, "selection.method": "random"}
    settings |= {"selection.budget": 0.3, "train.global_batch": 4, "train.max_steps": 1}
    return sweep(1, {"full": {}}, settings, tmp_path_factory.mktemp("push"))["full"].folder


@pytest.fixture
def hub(tmp_path, monkeypatch):
    state = stand_in.Models()
    with stand_in.serving(stand_in.ModelHub, tmp_path / "home", state) as env:
        for name, value in (env | {"HF_TOKEN": "write"}).items():
            if value is None:
                monkeypatch.delenv(name, raising=False)
            else:
                monkeypatch.setenv(name, str(value))
        # The client read these as it was imported.
        monkeypatch.setattr(constants, "ENDPOINT", env["HF_ENDPOINT"])
        monkeypatch.setattr(constants, "HF_TOKEN_PATH", str(tmp_path / "home/token"))
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_XET", True)
        yield state


@pytest.fixture
def export(run, tmp_path):
    return lambda *keys: in_process("export", f"run={run}", "output_dir=a b", *keys, cwd=tmp_path)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("name", "keys", "private"), [("me/tuned", [], True), ("lab/v1.0", ["private=false"], False)]
)
def test_the_folder_is_uploaded_privately_unless_told_otherwise(
    hub, export, tmp_path, capfd, name, keys, private
):
    assert export(f"push={name}", *keys) is None

    assert hub.repositories == {name: Repository(private, contents(tmp_path / "a b"))}
    assert "model.safetensors" in hub.repositories[name].files
    assert f"Uploaded to {os.environ['HF_ENDPOINT']}/{name} (" in capfd.readouterr().out


STALE = ["model-00001-of-00002.safetensors", "model.safetensors.index.json", "adapter_config.json"]
STALE += ["pytorch_model.bin", "special_tokens_map.json", "additional_chat_templates/old.jinja"]
OTHERS = [".gitattributes", "LICENSE", "notes/vocab.json", "model-Q8_0.gguf"]


def test_an_earlier_model_is_removed_and_other_files_stay(hub, export, tmp_path, capfd):
    earlier = dict.fromkeys([*STALE, *OTHERS, "config.json"], b"old")
    hub.repositories["me/tuned"] = Repository(True, earlier)

    assert export("push=me/tuned") is None
    assert earlier == dict.fromkeys(OTHERS, b"old") | contents(tmp_path / "a b")
    said = capfd.readouterr().err
    assert all(name in said for name in STALE)
    assert "Warning: me/tuned also holds model-Q8_0.gguf," in said


def test_a_gguf_replaces_the_earlier_ones(hub, tmp_path):
    earlier = dict.fromkeys(["old[1].gguf", "model.safetensors"], b"old")
    hub.repositories["me/tuned"] = Repository(True, earlier)
    (folder := tmp_path / "export").mkdir()
    (folder / "model-Q8_0.gguf").write_bytes(b"new")
    push.Repository("me/tuned", private=True).upload(folder, "gguf")

    assert earlier == {"model-Q8_0.gguf": b"new", "model.safetensors": b"old"}


def test_a_failed_upload_keeps_the_export_and_prints_a_command_that_works(hub, export, tmp_path):
    hub.repositories["me/tuned"] = Repository(True, dict.fromkeys(STALE, b"old"))
    hub.refusal = "Private storage limit reached"
    error = export("push=me/tuned")
    assert "failed: Private storage limit reached" in error

    hub.refusal = None
    program, *arguments = shlex.split(error.splitlines()[-1])
    execute(SCRIPTS / program, *arguments, cwd=tmp_path)
    assert hub.repositories == {"me/tuned": Repository(True, contents(tmp_path / "a b"))}
    assert "--private" in arguments


def test_a_repository_that_is_opened_during_the_export_gets_nothing(hub, tmp_path):
    repository = push.Repository("me/tuned", private=True)
    repository.check()
    hub.repositories["me/tuned"] = Repository(False)
    (tmp_path / "model.safetensors").write_bytes(b"secret")

    with pytest.raises(ValueError, match=r"is public.* Nothing was uploaded"):
        repository.upload(tmp_path, "transformers")
    assert not hub.repositories["me/tuned"].files and not hub.large_files


@pytest.mark.parametrize(
    ("keys", "token", "message"),
    [
        ("push=tuned", "write", "Write OWNER/NAME"),
        ("push=''", "write", "Write OWNER/NAME"),
        ("push=me/a/b", "write", "Write OWNER/NAME"),
        ("push=me/a--b", "write", "Write OWNER/NAME"),
        ("push=me/tuned", "", "needs a login"),
        ("push=me/tuned", "expired", "refuses your token"),
        ("push=me/tuned", "read", "may only read"),
        ("push=you/tuned", "write", "only for me, Lab"),
        ("push=me/open", "write", "exists and is public"),
        ("push=me/closed private=false", "write", "exists and is private"),
    ],
)
def test_a_push_that_must_fail_is_refused_before_the_export(
    hub, export, tmp_path, monkeypatch, keys, token, message
):
    hub.repositories |= {"me/open": Repository(False), "me/closed": Repository(True)}
    monkeypatch.setenv("HF_TOKEN", token)

    assert message in export(*keys.split())
    assert not (tmp_path / "a b").exists()
    assert hub.repositories == {"me/open": Repository(False), "me/closed": Repository(True)}


def test_offline_mode_is_named(hub, export, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)

    assert "cannot reach the hub" in export("push=me/tuned")
