"""Checks the keys of `cluster-ds generate`, and finds the model that they name."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cluster_ds.config import DataConfig, GenerateConfig, with_overrides
from cluster_ds.config.command_schema import SAMPLING_KEYS
from cluster_ds.config.schema import FILE_KEYS
from cluster_ds.config.validation import check_settings
from cluster_ds.console import quiet_libraries
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.evaluation.opening import explain_out_of_memory, open_run_or_model
from cluster_ds.generation.output_file import note_of

_LESS_MEMORY = "Lower batch_size, or set model.dtype=bfloat16."


def generate(settings: GenerateConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared, _problems(settings, shared))
    config, source = open_run_or_model(settings, shared, "generate")
    # The saved chat template is the trained prompt, and the run's own files play no part.
    config.data = DataConfig(columns=config.data.columns, reasoning=config.data.reasoning)
    config = with_overrides(config, shared)
    with quiet_libraries(config.verbose) as stdout, explain_out_of_memory(_LESS_MEMORY):
        from cluster_ds.generation.assistant import Assistant, chat, question
        from cluster_ds.generation.file_answers import answer_file

        model = Assistant(settings, config, source)
        if config.data.path is not None:
            answer_file(model, config.data, shared, stdout)
        elif settings.prompt is not None:
            model.reply(question(settings.prompt, settings.input), stdout)
        else:
            chat(model, stdout)


def _problems(settings: GenerateConfig, shared: dict[str, Any]) -> Iterator[str]:
    path = shared.get("data.path")
    yield from missing_path_problems("data.path", path)
    if path is not None and settings.prompt is not None:
        yield "prompt and data.path both say what to answer. Leave one out."
    if settings.prompt is not None and not (settings.prompt + (settings.input or "")).strip():
        yield "prompt is empty. Give it a text, or leave it out to chat."
    given = [key for key, value in (asdict(settings) | shared).items() if value is not None]
    needs = {"checkpoint": "run", "base": "run", "input": "prompt", "output": "data.path"}
    needs |= {key: "data.path" for key in shared if key.startswith(FILE_KEYS)}
    for key in given:
        if needs.get(key, key) not in given:
            yield f"{key} has no effect without {needs[key]}. Add that, or leave {key} out."
    used = [key for key in SAMPLING_KEYS if getattr(settings, key) is not None]
    if settings.do_sample is False and used and settings.temperature != 0:
        yield f"{used[0]} has no effect with do_sample=false. Leave one out."
    output = Path(settings.output or "").expanduser()
    if settings.output and output.exists() and not (output.is_file() and note_of(output).exists()):
        yield f"output={settings.output} exists. Choose another file."
