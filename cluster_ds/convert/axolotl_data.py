"""Axolotl's `datasets` and `test_datasets`, and the keys that say how their rows are rendered."""

import os
import re
from pathlib import Path
from typing import Any

from cluster_ds.convert import reasons
from cluster_ds.convert.conversion import Keys, Table, mapping, names, text, whole
from cluster_ds.convert.sources import (
    CHATML,
    Source,
    carry_sources,
    check_roles,
    own_template_note,
)
from cluster_ds.data.formats.detect import SUFFIXES, TEXT_SUFFIXES
from cluster_ds.data.rows.conversation import REASONING_KEYS
from cluster_ds.errors import UserError

TABLE = Table(
    not_needed={
        reasons.LOADING: "ds_type preprocess_shards",
        "The template shows where reasoning goes.": "template_thinking_key split_thinking",
    },
    not_supported={
        "A source is read whole. data.max_rows and data.weights take a part.": "shards*",
        "System messages are kept.": "drop_system_message",
        "No loading script is run.": "trust_remote_code",
        "A turn is trained whole or not at all.": "message_field_training_detail",
    },
)
_TEMPLATES = {"alpaca": "alpaca", "gpteacher": "alpaca", "alpaca_chat.load_no_prompt": "plain"}
_CHATS = ("chat_template", "sharegpt")
_COLUMNS = {
    "field_messages": "messages",
    "field_tools": "tools",
    "field": "text",
    "field_instruction": "prompt",
    "field_input": "input",
    "field_output": "response",
    "field_system": "system",
}
# With these values, a key asks for what happens anyway.
_AS_HERE: dict[str, tuple[Any, ...]] = {
    "roles_to_train": (["assistant"], ["gpt"], ["gpt", "assistant"], ["assistant", "gpt"]),
    "train_on_eos": ("turn",),
    "train_on_eot": ("turn",),
    "message_field_role": ("role", "from"),
    "message_field_content": ("content", "value"),
    "message_field_training": ("weight", "train", "training"),
    "field_thinking": tuple(REASONING_KEYS),
}
_BUILDERS = ("json", "csv", "parquet", "arrow", "text")


def carry_data(keys: Keys) -> None:
    job = keys.job
    if not keys.peek("datasets"):
        raise UserError(f"{job.path} has no datasets, and so no rows to train on. Add them.")
    shared = _chat_template(keys)
    for key in "datasets", "test_datasets":
        entries = keys.take(key, _sections, [])
        sources = [
            _source(Keys(job, each, f"{key}[{n}]."), shared) for n, each in enumerate(entries)
        ]
        carry_sources(job, sources, key, held_out=key == "test_datasets")
    if shared and job.origins.get("data.template") != shared[1]:
        keys.not_needed(shared[1], "No source is rendered with it.")

    keys.carry("sequence_len", "data.max_length", whole, 512)
    if keys.take("excess_length_strategy", text) == "truncate":
        keys.not_needed("excess_length_strategy", "Long rows are cut by default.")
    else:
        job.differences.append(
            "A row beyond data.max_length is cut here, with a warning if many are. Axolotl's "
            "excess_length_strategy drops it by default."
        )
    tokens = keys.section("special_tokens")
    tokens.finish(
        Table(not_needed={reasons.PACKING: "pad_token"}, not_supported={reasons.TOKENIZER: "*"})
    )


def _sections(value: Any) -> list[dict[Any, Any]]:
    if not isinstance(value, list) or not all(isinstance(v, dict) and v.get("path") for v in value):
        raise ValueError("a list of sections, each with a path")
    return value


def _chat_template(keys: Keys) -> tuple[str, str] | None:
    """Returns a section's own `data.template` for chats, and its key."""
    name, key = keys.take("chat_template", text), keys.name("chat_template")
    if jinja := keys.take("chat_template_jinja", text):
        if name:
            keys.not_needed("chat_template", "chat_template_jinja wins over it.")
        if "{" not in jinja and (file := keys.job.find(jinja)):
            jinja = str(file)
        return jinja, keys.name("chat_template_jinja")
    if name is None:
        return None
    if name == "chatml":
        return CHATML, key
    if not name.startswith("tokenizer_default"):
        keys.job.differences.append(own_template_note(keys.job, name))
    return "chat", key


def _source(keys: Keys, chat_template: tuple[str, str] | None) -> Source:
    source = _location(keys)
    chat_template = _chat_template(keys) or chat_template
    origin, wishes = keys.name("type"), source.wishes
    if isinstance(keys.peek("type"), dict):
        _own_format(keys.section("type"), source)
    elif (kind := keys.take("type", text)) in _CHATS:
        wishes["data.template"] = chat_template or ("chat", origin)
    elif kind in _TEMPLATES:
        wishes["data.template"] = _TEMPLATES[kind], origin
    elif kind == "completion":
        keys.not_needed("type", "Plain text is recognised by its column.")
    elif kind:
        wishes["data.template"] = "alpaca", origin
        keys.not_supported(
            "type", f"Alpaca's prompt replaces that of {kind}. Check it with `cluster-ds inspect`."
        )
    _carry_columns(keys, source)

    turns = keys.take("message_property_mappings", mapping, {})
    given = {key: keys.take(key) for key in _AS_HERE}
    for key, value in given.items():
        if value is not None:
            _say_if_read(keys, key, value in _AS_HERE[key])
    if turns:
        is_read = all(v in _AS_HERE.get(f"message_field_{k}", (k,)) for k, v in turns.items())
        _say_if_read(keys, "message_property_mappings", is_read)
    if roles := keys.take("roles", _roles):
        check_roles(keys, "roles", roles)
    keys.finish(TABLE)
    return source


def _roles(value: Any) -> dict[str, str]:
    return {name: str(role) for role, stored in mapping(value).items() for name in names(stored)}


def _say_if_read(keys: Keys, key: str, is_read: bool) -> None:
    if is_read:
        keys.not_needed(key, "Turns are read and trained so by default.")
    else:
        keys.not_supported(
            key,
            "A turn needs a role and a content, or from and value. Each assistant turn is trained, "
            "with its end, unless its weight is 0.",
        )


def _files(value: Any) -> Any:
    """A mapping gives the files of each split, and stays one."""
    if isinstance(value, dict):
        return value
    return list(map(text, value if isinstance(value, list) else [value]))


def _location(keys: Keys) -> Source:
    path, files = keys.take("path", text), keys.take("data_files", _files)
    source = Source([path])
    is_local = path in _BUILDERS or path.startswith(("/", ".", "~")) or _exists(path)
    is_local |= path.lower().endswith((*SUFFIXES, *TEXT_SUFFIXES))
    if files and is_local and not isinstance(files, dict):
        is_whole = path in _BUILDERS
        source.paths = [f if is_whole or _exists(f) else str(Path(path, f)) for f in files]
    elif files:
        keys.not_supported(
            "data_files",
            "The whole split is read. Download those files, and give them as data.path.",
        )
    if "://" in path:
        keys.not_supported("path", "A URL is not read. Download it, and give it as data.path.")

    for key, ours in ("name", "data.subset"), ("revision", "data.revision"):
        if value := keys.take(key, text):
            source.wishes[ours] = value, keys.name(key)
    split = keys.take("split", text)
    if split == "train":
        keys.not_needed("split", "It is the default.")
    elif split and is_local and not split.isidentifier():
        if first := re.fullmatch(r"train\[0?:([1-9]\d{0,15})\]", split):
            source.wishes["data.max_rows_per_path"] = int(first[1]), keys.name("split")
        else:
            keys.not_supported("split", "A file is read whole, or up to data.max_rows.")
    elif split:
        source.wishes["data.split"] = split, keys.name("split")
    return source


def _exists(path: str) -> bool:
    return os.path.exists(path)  # noqa: PTH110 (unlike pathlib, it accepts any text)


def _carry_columns(keys: Keys, source: Source) -> None:
    for key, column in _COLUMNS.items():
        if name := keys.take(key, text):
            source.wishes[f"data.columns.{column}"] = name, keys.name(key)


def _own_format(keys: Keys, source: Source) -> None:
    """Axolotl has a second prompt for rows without an input, and a job here has only one."""
    with_input, without = keys.take("format", text), keys.take("no_input_format", text)
    prompt, key = without or "{instruction} ", "no_input_format"
    if with_input and (keys.peek("field_input") or not without):
        prompt, key = with_input, "format"
    if with_input and without and with_input != without:
        other = "format" if key != "format" else "no_input_format"
        keys.not_supported(other, f"Every row gets {key}, with or without an input.")
    system_format = keys.take("system_format", text, "{system}")
    if keys.peek("field_system"):
        prompt = system_format + prompt
    elif system := keys.take("system_prompt", text):
        prompt = system_format.replace("{system}", system) + prompt
    if "{instruction}" not in prompt:
        raise UserError(f"In {keys.job.path}, {keys.name(key)} has no {{instruction}}. Add it.")
    source.wishes["data.template"] = prompt, keys.name(key)
    _carry_columns(keys, source)
    keys.finish()
