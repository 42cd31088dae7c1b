"""A warm cache gives what an empty one would, whatever has changed since it was filled."""

import json
import os
import shutil
from datetime import datetime
from pathlib import Path

import peft
import pytest
import torch
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM, AutoTokenizer

import cluster_ds
from cluster_ds.data.token_cache import StoredEntry, TokenisedRows
from cluster_ds.errors import UserError
from tests.data.reading import expected, marked, tokens
from tests.support import tiny
from tests.support.commands import CHECKOUT, read_lines
from tests.support.extent import slow

STORED = CHECKOUT / "tests/stored"


def edit(file, **values):
    file.write_text(json.dumps(json.loads(file.read_text()) | values))


def test_a_file_that_is_edited_while_it_is_read_leaves_no_tokens_under_its_old_hash(
    load, monkeypatch, tmp_path
):
    file, versions = Path("a.jsonl"), [tiny.ROWS[5:9]]
    build = "cluster_ds.data.token_keys.EntryKeys.date_of_format_2"  # between hashing and reading
    monkeypatch.setattr(
        build, lambda _: versions and tiny.write_rows(file, versions.pop()) and None
    )

    tiny.write_rows(file, tiny.ROWS[:4])
    assert tokens(load(path="a.jsonl")) == expected(tiny.ROWS[5:9])
    assert len(list(tmp_path.rglob("input_ids.bin"))) == 1
    tiny.write_rows(file, tiny.ROWS[:4])
    assert tokens(load(path="a.jsonl")) == expected(tiny.ROWS[:4])

    versions += [tiny.ROWS[:2], tiny.ROWS[:3]]
    with pytest.raises(UserError, match="keeps changing while it is read"):
        load(path="a.jsonl", max_length=99)


def test_a_tokenizers_settings_are_in_the_key_and_its_folder_is_not(load, model_dir, tmp_path, log):
    def ids(folder):
        backend = AutoTokenizer.from_pretrained(folder)
        return tokens(load([{"text": "red</s>"}], backend=backend))[0][0], backend(
            "red</s>"
        ).input_ids

    ids(model_dir)
    copied = shutil.copytree(model_dir, tmp_path / "copy")
    before, _ = ids(copied)
    assert len(list(tmp_path.rglob("input_ids.bin"))) == 1
    edit(copied / "tokenizer_config.json", split_special_tokens=True)
    found, wanted = ids(copied)

    assert found == wanted != before
    assert "will not learn to stop" in log.text


def test_a_template_keeps_the_date_of_the_entry_that_an_earlier_release_made(load, tmp_path):
    sample = STORED / "tokens_v3/dated"
    shutil.copytree(sample / "tokens", tmp_path / "cache/tokens")
    (checksum,) = (tmp_path / "cache").rglob("checksum")
    made = datetime(2026, 12, 25, 12).timestamp()
    os.utime(checksum, (made - 86400, made - 86400))
    backend = AutoTokenizer.from_pretrained(STORED / "v1/model")
    data = load([tiny.ROWS[0]], backend=backend, template=str(sample / "dated.jinja"))

    assert "2026-12-24" in marked(data, backend)


def test_a_stored_entry_of_format_3_opens():
    (folder,) = (STORED / "tokens_v3/tokens").glob("*/")
    tokenizer = AutoTokenizer.from_pretrained(STORED / "v1/model")
    stored = StoredEntry.read(folder)
    entry = TokenisedRows.of([stored], stored.report, contents=None)
    first = read_lines(STORED / "v1/rows.jsonl")[0]

    assert first["instruction"] in tokenizer.decode(entry.examples[0].input_ids)
    assert len(entry.report.truncation.lengths) == entry.report.counts.read == 2


def scores(model, cache, *keys):
    overrides = [f"cache_dir={cache}", "optimizer.lr=0.01", *keys]
    plan = cluster_ds.select(tiny.ROWS[:12], model, method="ifd", budget=0.5, overrides=overrides)
    return plan.details["score"].tolist()


def test_a_checkpoints_buffers_are_in_the_key(tmp_path):
    model = tiny.save_model(tmp_path / "model", "lfm2_moe")
    before, weights = scores(model, tmp_path / "warm"), load_file(model / "model.safetensors")
    for name in (name for name in weights if name.endswith("expert_bias")):
        weights[name] = 9.0 * torch.arange(len(weights[name]))
    save_file(weights, model / "model.safetensors", {"format": "pt"})

    assert scores(model, tmp_path / "warm") == scores(model, tmp_path / "empty") != before


@slow
def test_an_adapters_settings_and_its_warm_up_are_in_the_key(model_dir, tmp_path):
    adapter, settings = tmp_path / "adapter", peft.LoraConfig(r=2, init_lora_weights=False)
    base = AutoModelForCausalLM.from_pretrained(model_dir)
    peft.get_peft_model(base, settings).save_pretrained(adapter)
    before, warm_up = scores(adapter, tmp_path / "warm"), "selection.ifd.warmup=true"

    warmed = scores(adapter, tmp_path / "warm", warm_up)
    assert warmed == scores(adapter, tmp_path / "empty", warm_up) != before
    assert scores(adapter, tmp_path / "empty") == before
    edit(adapter / "adapter_config.json", alpha_pattern={"v_proj": 64})
    assert scores(adapter, tmp_path / "warm") != before
