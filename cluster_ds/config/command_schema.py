"""The keys of the commands that run no job, declared as those in schema.py are."""

from dataclasses import dataclass

from cluster_ds.config.fields import (
    BELOW_ONE,
    NOT_EMPTY,
    POSITIVE,
    SEED,
    SHARE,
    Rule,
    at_least,
    one_of,
    setting,
)
from cluster_ds.config.schema import EvaluateConfig

SAMPLING_KEYS = ("temperature", "top_k", "top_p", "min_p")


@dataclass(kw_only=True)
class WeightsConfig:
    """The keys by which a command names a run's weights."""

    run: str | None = setting(None, "The folder of a run, or of a checkpoint.")
    checkpoint: str | None = setting(None, "A step of the run, or `latest`.")
    base: str | None = setting(None, "The run's base model, if it has moved.")


@dataclass(kw_only=True)
class ExportConfig(WeightsConfig):
    """The keys of `cluster-ds export`."""

    dtype: str | None = setting(
        None, "The base checkpoint's unless set.", one_of(("float32", "bfloat16", "float16"))
    )
    format: str = setting("transformers", "What to write.", one_of(("transformers", "gguf")))
    quantization: str | None = setting(None, "A type of llama-quantize, such as `q4_k_m`.")
    llama_cpp: str | None = setting(None, "The folder of llama.cpp's converter and programs.")
    push: str | None = setting(None, "The hub repository to upload to, as `OWNER/NAME`.")
    private: bool = setting(True, "`false` uploads to a public repository.")
    # This is never taken from the run, which may be someone else's.
    trust_remote_code: bool = setting(False, "Allows the model's own code to run.")
    output_dir: str | None = setting(None, "A new or empty folder; one in the run's unless set.")
    verbose: bool = setting(False, "Shows the libraries' own messages.")


@dataclass(kw_only=True)
class ScoringConfig(WeightsConfig, EvaluateConfig):
    """The keys of `cluster-ds evaluate`, apart from those that it shares with training."""


@dataclass(kw_only=True)
class GenerateConfig(WeightsConfig):
    """The keys of `cluster-ds generate`, apart from those that it shares with training."""

    prompt: str | None = setting(None, "The user's message. It is taken as it is typed.")
    system: str | None = setting(None, "A system message, for rows that have none too.")
    input: str | None = setting(None, "Alpaca's input, beside `prompt`.")
    output: str | None = setting(
        None,
        "A file for the answers to `data.path`, which a stopped command goes on with; standard "
        "output unless set.",
        NOT_EMPTY,
    )
    max_new_tokens: int = setting(512, "The longest answer, in tokens.", at_least(1))
    batch_size: int = setting(8, "The rows of `data.path` that are answered at once.", at_least(1))
    do_sample: bool | None = setting(
        None, "Samples instead of taking the likeliest token. Any of the next four turns it on."
    )
    temperature: float | None = setting(None, "Divides the logits; 0 is greedy.", at_least(0))
    top_k: int | None = setting(None, "Samples from this many tokens at most.", at_least(1))
    top_p: float | None = setting(None, "Samples from the tokens with this much mass.", SHARE)
    min_p: float | None = setting(
        None, "Leaves out tokens below this share of the likeliest one's probability.", BELOW_ONE
    )
    repetition_penalty: float | None = setting(
        None, "Above 1, it lowers the logits of tokens that have occurred.", POSITIVE
    )
    seed: int | None = setting(None, "Makes sampling repeatable.", SEED)


@dataclass(kw_only=True)
class AnalyzeConfig:
    """The keys of `cluster-ds analyze`, apart from those that it shares with training."""

    run: str | None = setting(None, "The folder of a run that has selected its rows.")
    base: str | None = setting(None, "The run's base model, if it has moved.")
    # The Gram matrix of six samples must fit in memory.
    rows: int = setting(64, "The rows in each sample.", Rule(lambda n: 4 <= n <= 1024, "4 to 1024"))
    tuned: bool = setting(False, "Takes the gradients in the tuned model, not the untuned one.")


@dataclass(kw_only=True)
class ExplainConfig:
    """The keys of `cluster-ds explain`, apart from `data.path`."""

    run: str | None = setting(None, "The folder of a run that has selected its rows.")
    row: int | None = setting(None, "The row's number, from 0 and over all sources.", at_least(0))
    text: str | None = setting(None, "Words in the row, as they are typed.", NOT_EMPTY)
    id: str | None = setting(None, "The row's value in `id_column`.", NOT_EMPTY)
    id_column: str = setting("id", "The column of your own ids.", NOT_EMPTY)


@dataclass(kw_only=True)
class SubsetConfig:
    """The keys of `cluster-ds subset`, apart from the paths of the data."""

    run: str | None = setting(None, "The folder of a finished run, or of a selection.")
    format: str = setting(
        "original", "The rows' own columns, or `messages`.", one_of(("original", "messages"))
    )
    epochs: int | None = setting(
        None, "Writes the rows of this many epochs; those of the run unless set.", at_least(1)
    )
    output_dir: str | None = setting(None, "A new or empty folder; one in the run's unless set.")


@dataclass(kw_only=True)
class DashboardConfig:
    """The keys of `cluster-ds dashboard`, apart from the project and the entity."""

    name: str = setting("cluster_ds", "The workspace's name.", NOT_EMPTY)


@dataclass(kw_only=True)
class CacheConfig:
    """The keys of `cluster-ds cache`, apart from `cache_dir`. Without any, it only lists."""

    prune_after_days: float | None = setting(
        None, "Removes the entries that no job has used for this many days.", at_least(0)
    )
    prune_to_gb: float | None = setting(
        None,
        "Removes the least recently used entries until the rest fit in this size.",
        at_least(0),
    )
    prune_all: bool = setting(False, "Removes every entry.")
