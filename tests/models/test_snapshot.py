"""A hub model's commit, through the real clients and a hub on loopback that changes and fails."""

import json
import logging
import shlex
import shutil

import pytest
import torch
import yaml
from peft import AutoPeftModelForCausalLM, LoraConfig, get_peft_model
from transformers import AutoModelForCausalLM, AutoTokenizer

import cluster_ds
from cluster_ds.config import ModelConfig
from cluster_ds.errors import UserError
from cluster_ds.hub_cache import CachedRepository
from cluster_ds.models.hub import load_tokenizer, locate_model, pin_model
from tests.support import forked, hub, tiny
from tests.support.commands import CHECKOUT, Run, in_process
from tests.support.extent import slow, some

NAME, OLD, NEW = "me/tiny", hub.commit_of("old"), hub.commit_of("new")
MODEL = ModelConfig(name=NAME)
JOB = ["selection=full", "train.max_steps=2", "train.global_batch=2", "train.sample_answers=0"]
JOB += ["data.holdout=0"]


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The model's two versions, as folders for plain transformers to load."""
    folders = {}
    for seed, version in enumerate(["old", "new"]):
        folders[version] = tmp_path_factory.mktemp(version)
        tiny.make_model(seed=seed).save_pretrained(folders[version], max_shard_size="50KB")
        tiny.make_tokenizer().save_pretrained(folders[version])
        (folders[version] / "pytorch_model.bin").write_bytes(b"the same in another format")
    return folders


@pytest.fixture
def state(folders, tmp_path, monkeypatch):
    versions = {v: {f.name: f.read_bytes() for f in path.iterdir()} for v, path in folders.items()}
    state = hub.Published({NAME: versions, "me/other": {"main": versions["new"]}})
    state.branches = {"main": "old", "stable": "old"}
    monkeypatch.chdir(tmp_path)
    with hub.serving_this_process(state, tmp_path / "hf") as state.env:
        yield state


def command(*arguments):
    hub.forget_commits()
    return in_process(*arguments, cwd=".")


def finetune(*overrides, data=tiny.ROWS, model=NAME, output_dir="run", **options):
    settings = [*JOB, *overrides]
    return cluster_ds.finetune(data, model, output_dir=output_dir, overrides=settings, **options)


def stored_commit(folder):
    return yaml.safe_load((folder / "config.yaml").read_text())["model"]["revision"]


def assert_same_weights(model, reference):
    torch.testing.assert_close(model.state_dict(), reference.state_dict())


def stop_after_a_step(*overrides, **options):
    class Fails(cluster_ds.Callback):
        def on_step(self, metrics):
            if metrics.step == 2:
                raise RuntimeError("stop")

    with pytest.raises(RuntimeError, match="stop"):
        finetune("train.save_every=1", *overrides, callbacks=[Fails()], **options)


def test_a_run_keeps_to_its_commit_when_the_branch_moves(state, folders, tmp_path):
    stop_after_a_step("peft=lora", "model.revision=stable")
    state.branches = {"main": "new", "stable": "new"}
    assert command("fetch", f"model.name={NAME}", "model.revision=stable") is None
    state.requests.clear()

    run = finetune("train.save_every=1", "peft=lora", "model.revision=stable")
    assert command("export", "run=run", "output_dir=merged") is None
    assert command("generate", "run=run", "prompt=a", "max_new_tokens=1") is None
    loaded = run.load_model()[0].merge_and_unload()

    assert state.requests == []
    adapter = json.loads((run.path / "model/adapter_config.json").read_text())
    assert (adapter["base_model_name_or_path"], adapter["revision"]) == (NAME, OLD)
    assert stored_commit(run.path) == OLD and run.summary.starts == 2
    by_peft = AutoPeftModelForCausalLM.from_pretrained(run.path / "model").merge_and_unload()
    assert_same_weights(loaded, by_peft)
    assert_same_weights(AutoModelForCausalLM.from_pretrained("merged"), by_peft)
    original = AutoModelForCausalLM.from_pretrained(folders["old"])
    torch.testing.assert_close(loaded.model.norm.weight, original.model.norm.weight)
    continued = finetune("peft=lora", model="run", output_dir="continued")
    assert stored_commit(continued.path) == OLD


@slow
def test_another_revision_is_not_taken_for_the_one_that_a_run_began_with(state):
    stop_after_a_step("model.revision=old")

    with pytest.raises(UserError, match="other weights"):
        finetune("train.save_every=1", "model.revision=new")
    assert finetune("train.save_every=1", f"model.revision='{OLD}'").summary.is_finished


def test_a_run_of_an_earlier_release_finds_the_fetched_commit(state, tmp_path):
    run = finetune("peft=lora")
    for file in run.path / "config.yaml", run.path / "model/adapter_config.json":
        file.write_text(file.read_text().replace(f'"{OLD}"', "null").replace(OLD, "null"))
    state.branches["main"] = "new"

    assert command("export", "run=run", "output_dir=merged") is None


def test_a_model_for_selection_has_a_commit_of_its_own(state):
    plan = cluster_ds.select(
        tiny.ROWS, NAME, embed_model="me/other", k=2, overrides=["model.revision=old"]
    )

    assert plan.k == 2


@pytest.mark.parametrize("reader", some("inspect", of=("inspect", "doctor", "transformers")))
def test_reading_a_new_commit_leaves_the_fetched_one_for_offline_jobs(state, folders, reader):
    assert command("fetch", f"model.name={NAME}") is None
    state.branches["main"] = "new"
    if reader == "transformers":
        AutoTokenizer.from_pretrained(NAME)
    else:
        command(reader, f"model.name={NAME}", *["doctor.gpu_gb=80"] * (reader == "doctor"))

    assert any(NEW in request for request in state.requests)
    assert not any(".bin" in request for request in state.requests)
    with hub.offline():
        assert pin_model(MODEL) == OLD
        locate_model(MODEL)
        by_transformers = AutoModelForCausalLM.from_pretrained(NAME)
    assert_same_weights(by_transformers, AutoModelForCausalLM.from_pretrained(folders["old"]))
    assert pin_model(MODEL) == NEW


@pytest.mark.parametrize("fetcher", ["fetch", "transformers"])
@pytest.mark.parametrize("failure", hub.FAILURES)
def test_what_was_fetched_works_whatever_the_hub_does(state, folders, log, fetcher, failure):
    if fetcher == "fetch":
        assert command("fetch", f"model.name={NAME}") is None
    else:
        AutoTokenizer.from_pretrained(NAME), AutoModelForCausalLM.from_pretrained(NAME)
    state.failure, state.requests = failure, []

    assert pin_model(MODEL) == OLD
    load_tokenizer(MODEL)
    model = AutoModelForCausalLM.from_pretrained(locate_model(MODEL).weights)

    assert_same_weights(model, AutoModelForCausalLM.from_pretrained(folders["old"]))
    assert len(state.requests) == 1
    assert f"Using the fetched copy of {NAME}, at commit {OLD}" in log.text


@pytest.mark.parametrize(("failure", "words"), hub.OUTAGES.items())
@pytest.mark.parametrize("has_tokenizer", [False, True])
def test_an_outage_is_named_and_its_waits_are_shown(state, log, failure, words, has_tokenizer):
    if has_tokenizer:
        load_tokenizer(MODEL)
    state.failure, logger = failure, logging.getLogger("huggingface_hub.utils._http")

    with pytest.raises(UserError, match=f"not been fetched in full, and the hub .*{words}"):
        locate_model(MODEL)

    assert "Waiting for the hub. " in log.text
    assert ("Rate limited. Waiting 8.0s" in log.text) == (failure == "limited")
    assert (logger.level, logger.filters) == (logging.NOTSET, [])


def test_the_advice_for_a_commit_that_was_not_fetched_works(state):
    pinned = ModelConfig(name=NAME, revision=NEW)
    with hub.offline(), pytest.raises(UserError) as error:
        locate_model(pinned)

    assert command(*shlex.split(str(error.value).split("`")[1])[1:]) is None
    with hub.offline():
        assert locate_model(pinned).revision == NEW


def test_an_adapter_with_a_tokenizer_needs_only_the_weights_of_its_base(state, tmp_path):
    base = AutoModelForCausalLM.from_pretrained(NAME)
    get_peft_model(base, LoraConfig()).save_pretrained("adapter")
    tiny.make_tokenizer().save_pretrained("adapter")

    with hub.offline():
        assert locate_model(ModelConfig(name="adapter")).revision == OLD


def test_a_stored_list_of_a_branchs_commits_is_read(state, tmp_path):
    cache = CachedRepository(NAME, "model")
    shutil.copytree(CHECKOUT / "tests/stored/hub_cache", cache.folder / "cluster_ds")

    assert cache.commits("main") == [NEW, OLD]


@slow
def test_a_run_resumes_on_the_commit_of_its_data_that_the_log_named(state, log):
    versions = {"old": tiny.ROWS, "new": tiny.ROWS[::-1]}
    state.repositories["me/rows"] = {
        name: {"train.jsonl": "\n".join(map(json.dumps, rows)).encode()}
        for name, rows in versions.items()
    }
    stop_after_a_step(data="me/rows")
    assert f"me/rows is read at commit {OLD}" in log.text
    state.branches["main"] = "new"
    hub.forget_commits()

    with pytest.raises(UserError, match=r"data\.revision"):
        finetune(data="me/rows")
    assert finetune(f"data.revision='{OLD}'", data="me/rows").summary.is_finished


def test_a_revision_that_does_not_exist_is_named(state):
    with pytest.raises(UserError, match="has no revision v9 on the hub"):
        pin_model(ModelConfig(name=NAME, revision="v9"))


def test_a_revision_of_a_folder_is_warned_of(folders, log):
    assert pin_model(ModelConfig(name=str(folders["old"]), revision="v1")) is None
    assert "model.revision=v1 has no effect" in log.text


def test_a_tokenizer_that_transformers_knows_by_its_hub_id_is_the_same(state):
    name, files = "deepseek-ai/deepseek-coder-tiny", dict(state.repositories[NAME]["old"])
    settings = json.loads(files["tokenizer_config.json"]) | {"tokenizer_class": "GPT2Tokenizer"}
    files["tokenizer_config.json"] = json.dumps(settings).encode()
    state.repositories[name] = {"old": files}

    ours = load_tokenizer(ModelConfig(name=name)).backend

    assert type(ours) is type(AutoTokenizer.from_pretrained(name))
    assert type(ours).__name__ != "GPT2Tokenizer"


@slow
def test_a_models_own_code_comes_from_the_same_commit(state):
    files = state.repositories[NAME]["old"]
    auto_map = {"AutoModelForCausalLM": "modelling.Own"}
    config = json.loads(files["config.json"]) | {"auto_map": auto_map}
    files["config.json"] = json.dumps(config).encode()
    files["modelling.py"] = b"from .parent import Parent\nclass Own(Parent): pass\n"
    files["parent.py"] = b"from transformers import LlamaForCausalLM as Parent\n"
    state.branches["main"] = "new"

    run = finetune("model.revision=old", "model.trust_remote_code=true")

    assert type(run.load_model(trust_remote_code=True)[0]).__name__ == "Own"


@slow
def test_each_node_downloads_once_and_a_sweep_keeps_one_commit(state, data_file, tmp_path):
    """Four ranks stand for two nodes, each with a cache of its own."""
    prelude = (
        "import os; from huggingface_hub import constants as c\n"
        f"c.HF_HUB_CACHE, c.HF_HUB_OFFLINE = f'{tmp_path}/node{{RANK // 2}}', False\n"
        f"c.ENDPOINT = {state.env['HF_ENDPOINT']!r}\n"
        "c.HUGGINGFACE_CO_URL_TEMPLATE = c.ENDPOINT + '/{repo_id}/resolve/{revision}/{filename}'\n"
        "from huggingface_hub.hf_api import api; api.endpoint = c.ENDPOINT\n"
        "c.HF_HUB_DISABLE_TELEMETRY = True\n"
        "os.environ['LOCAL_RANK'] = str(RANK % 2)\n"
    )
    job = [f"model.name={NAME}", f"data.path={data_file}", *JOB, "train.global_batch=4"]
    options = {"cwd": tmp_path, "prelude": prelude}

    forked.train(4, "-m", *job, "seed=0,1", "output_dir=out", **options)
    downloads = [r for r in state.requests if r.startswith("GET") and "/resolve/" in r]
    assert {downloads.count(request) for request in downloads} == {2}
    assert len([r for r in state.requests if "/tree/" in r]) <= 4

    state.requests.clear()
    forked.train(4, *job, "output_dir=warm", **options)
    assert state.requests == [f"HEAD /{NAME}/resolve/main/config.json"]

    state.branches["main"] = "new"
    shutil.rmtree(tmp_path / "out/1")
    forked.train(4, "-m", *job, "seed=0,1", "output_dir=out", **options)
    assert [Run(tmp_path / f"out/{n}").config.model.revision for n in (0, 1)] == [OLD, OLD]
    refused = forked.train(
        1, "-m", *job, "seed=0,1", "model.revision=new", "output_dir=out", fails=True, **options
    )
    assert f"model.revision was {OLD}, and is now new" in refused.stderr
