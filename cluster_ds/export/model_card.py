"""The model card: what the model was trained on, which rows were kept, and how."""

import re
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from cluster_ds.audit.counts import describe_dropped
from cluster_ds.config import Config, flatten
from cluster_ds.config.fields import nested, settings_of
from cluster_ds.console import printable
from cluster_ds.data.serving import has_prompts
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import RunSummary
from cluster_ds.selection.plan import Plan


def model_card(source: Run, plan: Plan | None) -> str:
    sections = [
        _front_matter(source),
        _introduction(source),
        _usage(source.summary.data["prompt"] if has_prompts(source.summary.data) else None),
        _data(source.summary),
        _selection(source.summary, source.config.selection.method, plan),
        _training(source),
    ]
    return "\n\n".join(sections) + "\n"


def _front_matter(source: Run) -> str:
    base = source.config.model.name
    metadata: dict[str, Any] = {
        "library_name": "transformers",
        "pipeline_tag": "text-generation",
        "tags": ["cluster_ds", "sft"],
    }
    # The Hugging Face Hub rejects a card whose `base_model` is not a Hub model ID.
    if re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", base) and not Path(base).exists():
        metadata["base_model"] = base
    return f"---\n{yaml.safe_dump(metadata)}---"


def _introduction(source: Run) -> str:
    config, summary = source.config, source.summary
    adapter = config.peft.method
    each = " in each epoch" if summary.resample else ""
    text = (
        f"# A fine-tuned {_code(config.model.name)}\n\nTuned on {summary.rows_kept:,} of "
        f"{summary.rows_in_pool:,} rows{each}. Exported by cluster_ds {version('cluster_ds')}."
    )
    if config.model.revision:
        text += f" The base model's revision is {_code(config.model.revision)}."
    if adapter != "none":
        text += f" Its {_code(adapter)} adapter is merged into the weights."
    if summary.froze_towers:
        text += " It was tuned on text alone, and its vision or audio parts are the original's."
    if source.checkpoint:
        text += f" These are the weights of the checkpoint after step {source.checkpoint.step:,}."
    return text + " The terms of the base model and of the data apply."


def _usage(prompt: str | None) -> str:
    text = (
        "## Prompting\n\nUse the tokenizer's chat template, through `apply_chat_template`, and "
        "stop at the tokens in `generation_config.json`."
    )
    return f"{text} The template renders this prompt:\n\n{_block(prompt)}" if prompt else text


def _data(summary: RunSummary) -> str:
    data = summary.data
    rows = [[_code(s["name"]), f"{s['read']:,}", f"{s['usable']:,}"] for s in data["sources"]]
    return (
        f"## Data\n\n{_table(['source', 'rows read', 'usable'], rows)}\n\n"
        f"Rows truncated: {data['truncated']:,}. Duplicates: {data['duplicates']:,}. "
        f"Held out: {data['held_out']:,}."
    )


def _selection(summary: RunSummary, method: str, plan: Plan | None) -> str:
    kept = (f"{part:,} of {whole:,} {unit}" for unit, (part, whole) in summary.kept.items())
    text = f"## Selection\n\nThe method {_code(method)} kept {' and '.join(kept)}."
    if summary.resample:
        text += " Those were the first epoch's, and each later one took as many afresh."
    if summary.dropped:
        text += f" {describe_dropped(summary.rows_dropped, summary.rows_in_pool, summary.dropped)}"
    if plan is None or plan.k == 1:
        return text
    columns = zip(plan.sizes, plan.kept, plan.weights, strict=True)
    rows = [[str(c), f"{n:,}", f"{m:,}", f"{w:.3f}"] for c, (n, m, w) in enumerate(columns)]
    return f"{text}\n\n{_table(['cluster', 'rows', 'kept', 'weight'], rows)}"


def _training(source: Run) -> str:
    summary = source.summary
    text = f"## Training\n\nUp to step {summary.steps:,}, on {summary.tokens_trained:,} tokens."
    if source.best_step_saved and not source.checkpoint:
        text += f" The weights are those of step {summary.best_step:,}, which had the lowest loss."
    before, after = summary.eval_loss_before, summary.eval_loss
    if before is not None and after is not None:
        text += f" Held-out loss, as a mean over rows, went from {before:.3f} to {after:.3f}."
    values, declared = flatten(source.config), settings_of(Config)
    settings = nested({key: values[key] for key in values if declared[key].in_model_card})
    return f"{text}\n\n{_block(yaml.safe_dump(settings, sort_keys=False).rstrip(), 'yaml')}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(c.replace("|", "\\|") for c in row) + " |" for row in lines)


def _code(text: str) -> str:
    """Formats the user's text as inline code, so that no Markdown or HTML in it is rendered."""
    fence, line = _fence(text, 1), printable(text).replace("\n", "\\n")
    return f"{fence} {line} {fence}" if "`" in text else f"`{line}`"


def _block(text: str, language: str = "text") -> str:
    fence = _fence(text, 3)
    return f"{fence}{language}\n{printable(text)}\n{fence}"


def _fence(text: str, min_length: int) -> str:
    """Returns a run of backticks that is longer than any in `text`."""
    return "`" * max(min_length, 1 + max(map(len, re.findall("`+", text)), default=0))
