import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch

from cluster_ds.config import Config, ModelConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.loading import hash_weights, load_model
from cluster_ds.models.packed import inference
from cluster_ds.selection import embeddings
from cluster_ds.selection.embeddings import gradient_embeddings
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.row_cache import RowCache
from cluster_ds.timing import Clock
from tests.support import reference, tiny
from tests.support.commands import sweep

EXAMPLES = tiny.random_examples([9, 2, 30, 17, 5, 64, 11])


def pool_of(examples, model):
    return Pool(examples, model, Workers(), Clock(), None, None, hash_weights(model, Workers()))


@pytest.fixture
def embed(tmp_path):
    """Embeds through the cache, and also returns whether the model ran."""

    def run(folder, examples=EXAMPLES, dtype="float32", cache=tmp_path / "cache"):
        config = Config(model=ModelConfig(name=str(folder), dtype=dtype), cache_dir=str(cache))
        config.train.micro_batch_tokens = 40
        model, calls = load_model(config, Workers()), []
        model.register_forward_hook(lambda *_: calls.append(1))
        pool = pool_of(examples, model)
        return gradient_embeddings(config, pool), bool(calls)

    return run


@pytest.mark.parametrize("architecture", ["llama", "gpt2", "bloom"])
def test_embeddings_equal_a_row_by_row_computation(embed, tmp_path, monkeypatch, architecture):
    monkeypatch.setattr(inference, "_BLOCK_BATCHES_PER_WORKER", 2)
    dropout = {"resid_pdrop": 0.5} if architecture == "gpt2" else {}
    folder = tiny.save_model(tmp_path / "model", architecture, **dropout)
    model = reference.load(folder)
    expected = [reference.embedding(model, row.input_ids, row.labels) for row in EXAMPLES]

    np.testing.assert_allclose(embed(folder)[0], expected, atol=1e-5)


@pytest.mark.parametrize("architecture", ["llama", "gpt2", "gpt_neox", "bloom", "mamba", "lfm2"])
def test_the_first_layers_give_the_mean_state_of_a_model_that_has_no_others(tmp_path, architecture):
    folder = tiny.save_model(tmp_path / "model", architecture)
    config = Config(model=ModelConfig(name=str(folder), dtype="float32"), cache_dir=str(tmp_path))
    rows, whole = tiny.forked_examples(8), reference.load(folder)
    pool = pool_of(rows, load_model(config, Workers()))
    config.selection.embed_layers = 1
    cheap = embeddings.embed(config, pool).values
    config.selection.embed_layers = None
    exact = embeddings.embed(config, pool).values

    norms = ("norm", "ln_f", "final_layer_norm", "norm_f", "embedding_norm")
    norm = next(
        getattr(whole.base_model, name) for name in norms if hasattr(whole.base_model, name)
    )
    for row, cheap_row, exact_row in zip(rows, cheap, exact, strict=True):
        with torch.no_grad():
            states = whole(torch.tensor(row.input_ids)[None].long(), output_hidden_states=True)
            first = states.hidden_states[0 if architecture == "mamba" else 1]
            mean = -norm(first)[0, :-1][row.trained[1:]].mean(0)
        np.testing.assert_allclose(cheap_row, mean / mean.norm(), atol=1e-5)
        expected = reference.embedding(whole, row.input_ids, row.labels)
        np.testing.assert_allclose(exact_row, expected, atol=1e-5)


def test_three_workers_under_zero3_embed_as_one_does(model_dir, data_file, tmp_path):
    """With batches this small, the workers' counts of them differ."""
    shared = {
        "model.name": model_dir,
        "data.path": data_file,
        "data.holdout": 0,
        "data.max_rows": 20,
        "train.max_steps": 1,
        "train.micro_batch_tokens": 70,
    }
    cases = {
        "plain": {"cache_dir": "plain"},
        "sharded": {"cache_dir": "sharded", "zero.stage": 3},
        "two_rows": {"cache_dir": "two", "zero.stage": 3, "data.max_rows": 2, "selection.k": 2},
        "seed": {"cache_dir": "plain", "seed": 1, "peft.method": "lora", "zero.stage": 3},
        "r": {"cache_dir": "plain", "selection.r": 0.9, "selection.alpha": 1.2, "selection.k": 2},
    }
    runs = sweep(3, cases, shared, tmp_path)

    model = reference.load(model_dir)
    rows = [reference.tokens(tiny.make_tokenizer(), row) for row in tiny.ROWS[:20]]
    expected = [reference.embedding(model, *row) for row in rows]
    for cache, count in ("plain", 20), ("sharded", 20), ("two", 2):
        (entry,) = (tmp_path / cache / "embeddings").glob("*.npy")
        np.testing.assert_allclose(np.load(entry), expected[:count], atol=1e-5)
    assert runs["r"].result.stderr.count("Embeddings come from the cache") == 2


def test_a_copy_of_the_model_is_found_in_the_cache(embed, model_dir, tmp_path):
    first, ran_first = embed(model_dir)
    second, ran_second = embed(shutil.copytree(model_dir, tmp_path / "copy"))

    assert (ran_first, ran_second) == (True, False)
    assert (first == second).all()


def test_whatever_changes_an_embedding_misses_the_cache(embed, tmp_path):
    folder = tiny.save_model(tmp_path / "model")
    embed(folder)
    one_token, one_label = EXAMPLES.input_ids.copy(), EXAMPLES.trained.copy()
    one_token[20] += 1
    one_label[20] ^= True

    assert embed(folder, replace(EXAMPLES, input_ids=one_token))[1]
    assert embed(folder, replace(EXAMPLES, trained=one_label))[1]
    assert embed(folder, dtype="bfloat16")[1]
    assert embed(tiny.save_model(folder, rms_norm_eps=0.1))[1]
    model = tiny.make_model()
    model.model.layers[1].mlp.up_proj.weight.data[7, 7] += 1e-3
    model.save_pretrained(folder)
    assert embed(folder)[1]


@pytest.mark.parametrize("kept_bytes", [0, 50, 500])
def test_an_entry_that_was_cut_short_is_rebuilt(embed, model_dir, tmp_path, kept_bytes):
    expected = np.array(embed(model_dir)[0])
    (entry,) = (tmp_path / "cache/embeddings").glob("*.npy")
    entry.write_bytes(entry.read_bytes()[:kept_bytes])

    assert (embed(model_dir)[0] == expected).all()


def test_a_cache_that_cannot_be_written_names_the_key(embed, model_dir):
    with pytest.raises(UserError, match="Set cache_dir"):
        embed(model_dir, cache=model_dir / "config.json")


def test_embeddings_that_are_not_finite_are_refused_and_not_cached(embed, tmp_path):
    folder, model = tiny.save_model(tmp_path / "model"), tiny.make_model()
    model.model.norm.weight.data[0] = torch.nan
    model.save_pretrained(folder)

    with pytest.raises(UserError, match="not finite"):
        embed(folder)
    assert not list((tmp_path / "cache/embeddings").glob("*.npy"))


def test_an_interrupted_pass_goes_on_and_ends_the_same_to_the_bit(
    embed, model_dir, tmp_path, monkeypatch, log
):
    examples = tiny.random_examples(np.random.default_rng(0).integers(2, 30, 60))
    expected = embed(model_dir, examples, cache=tmp_path / "whole")[0]
    append = RowCache.append

    def append_and_stop(*arguments):
        append(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(RowCache, "append", append_and_stop)
        embed(model_dir, examples)

    assert (embed(model_dir, examples)[0] == expected).all()
    stored = int((examples.lengths.cumsum() <= 8 * 40).sum())
    assert f"The first {stored} embeddings come from the cache" in log.text
