"""Checks the keys of `cluster-ds generate`, and finds the model that they name."""

from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, DataConfig, GenerateConfig, flatten, with_overrides
from cluster_ds.config.schema import SAMPLING_KEYS
from cluster_ds.config.validation import rule_problems
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.failure_messages import out_of_memory
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.run_dir.run import Run

_FILE_KEYS = (
    "data.path",
    "data.split",
    "data.subset",
    "data.revision",
    "data.max_rows",
    "data.encoding",
    "data.columns",
)
TEXT_KEYS = ("prompt", "system", "input")
# `cluster-ds generate` also accepts these training keys, with the same meaning.
SHARED_KEYS = [
    key
    for key in flatten(Config())
    if key.startswith(("model.", *_FILE_KEYS))
    or key in ("data.template", "data.chat_template_kwargs", "verbose")
]


def generate(settings: GenerateConfig, shared: dict[str, Any]) -> None:
    """Runs `cluster-ds generate`. `shared` holds the user's overrides of `SHARED_KEYS`."""
    start_log(is_main=True)
    if problems := list(_problems(settings, shared)):
        raise combine_problems(problems)
    run = settings.run
    source = Run.open_weights(run, settings.checkpoint, "generate") if run else None
    config = source.local_config(settings.base) if source else Config()
    # The saved chat template is the trained prompt, and the run's own files play no part.
    config.data = DataConfig(columns=config.data.columns, reasoning=config.data.reasoning)
    config = with_overrides(config, shared)
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.generation.assistant import Assistant, chat, question
        from cluster_ds.generation.file_answers import answer_file

        try:
            model = Assistant(settings, config, source)
            if config.data.path is not None:
                answer_file(model, config.data, shared, stdout)
            elif settings.prompt is not None:
                model.reply(question(settings.prompt, settings.input), stdout)
            else:
                chat(model, stdout)
        except (MemoryError, RuntimeError) as error:
            if not out_of_memory(error):
                raise
            raise UserError(
                "Memory ran out. Lower batch_size, or set model.dtype=bfloat16."
            ) from None


def _problems(settings: GenerateConfig, shared: dict[str, Any]) -> Iterator[str]:
    yield from rule_problems(settings)
    yield from rule_problems(with_overrides(Config(), shared))
    if bool(settings.run) == ("model.name" in shared):
        yield "Name either a run or a model: cluster-ds generate run=DIR, or model.name=NAME."
    path = shared.get("data.path")
    yield from missing_path_problems("data.path", path)
    if path is not None and settings.prompt is not None:
        yield "prompt and data.path both say what to answer. Leave one out."
    if settings.prompt is not None and not (settings.prompt + (settings.input or "")).strip():
        yield "prompt is empty. Give it a text, or leave it out to chat."
    given = [key for key, value in (asdict(settings) | shared).items() if value is not None]
    needs = {"checkpoint": "run", "base": "run", "input": "prompt", "output": "data.path"}
    needs |= {key: "data.path" for key in shared if key.startswith(_FILE_KEYS)}
    for key in given:
        if needs.get(key, key) not in given:
            yield f"{key} has no effect without {needs[key]}. Add that, or leave {key} out."
    used = [key for key in SAMPLING_KEYS if getattr(settings, key) is not None]
    if settings.do_sample is False and used and settings.temperature != 0:
        yield f"{used[0]} has no effect with do_sample=false. Leave one out."
    if settings.output and Path(settings.output).expanduser().exists():
        yield f"output={settings.output} exists. Choose another file."
