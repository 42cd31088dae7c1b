"""LLaMA-Factory's data sets, which its dataset_info.json describes, and its templates."""

import re
from pathlib import Path
from typing import Any

from cluster_ds.config.peer_files import read_peer_file
from cluster_ds.convert.conversion import Keys, Table, names, number, switch, text, whole
from cluster_ds.convert.sources import CHATML, Source, carry_sources, check_roles, own_template_note
from cluster_ds.data.templates.prompts import PROMPTS
from cluster_ds.errors import UserError

_INFO = "dataset_info.json"
_TABLE = Table(
    not_needed={
        "The layout is recognised from the columns.": "formatting",
        "The Hugging Face hub is read.": "ms_hub_url om_hub_url",
    },
    not_supported={
        "Every row is read once. data.weights sets the sources' shares.": "num_samples",
        "The whole split is read. Download that folder, and give it as data.path.": "folder",
    },
)
# Our key for each column, and the names under which it is found anyway.
_COLUMNS = {
    "prompt": ("prompt", "instruction"),
    "query": ("input", "input"),
    "response": ("response", "output"),
    "history": ("history", "history"),
    "system": ("system", "system"),
    "tools": ("tools", "tools"),
    "messages": ("messages", "messages conversations"),
}
_ROLES = {
    "user_tag": "user",
    "assistant_tag": "assistant",
    "system_tag": "system",
    "observation_tag": "tool",
    "function_tag": "function_call",
}
_ALPACA = PROMPTS["alpaca"]
_TEMPLATES = {
    "empty": "none",
    "chatml": CHATML,
    "alpaca": f"{_ALPACA.preamble}\n\n{_ALPACA.user}{_ALPACA.response}",
    "default": "{% for m in messages %}"
    "{{ {'system': 'System: ', 'user': 'Human: '}.get(m.role, '') + m.content + eos_token + '\n' }}"
    "{{ 'Assistant:' if m.role == 'user' else '' }}{% endfor %}",
}


def carry_data(keys: Keys) -> None:
    if keys.peek("dataset_dir"):
        keys.not_needed("dataset_dir", "data.path holds whole paths.")
    job, folder = keys.job, keys.take("dataset_dir", text, "data")
    file = job.find(Path(folder, _INFO)) or job.find(job.path.parent / _INFO)
    info = read_peer_file(file) if file else {}
    if not isinstance(info, dict):
        raise UserError(f"{file} describes no data sets. Give each one's name a section.")
    if file:
        job.facts.append(f"The data sets are read from {file}.")

    for key in "dataset", "eval_dataset":
        sources = []
        for name in keys.take(key, names, []):
            if isinstance(entry := info.get(name), dict):
                assert file
                sources.append(_source(Keys(job, entry, f"{_INFO}: {name}."), file.parent, name))
            elif folder == "ONLINE":
                sources.append(Source([name]))
            else:
                sources.append(_guessed_source(keys, key, name, folder))
        carry_sources(job, sources, key, held_out=key == "eval_dataset")

    is_several = isinstance(job.values.get("data.path"), list)
    keys.carry("max_samples", "data.max_rows_per_path" if is_several else "data.max_rows", whole)
    _carry_mixing(keys)
    keys.carry("cutoff_len", "data.max_length", whole, 2048)
    job.differences.append(
        "A row beyond data.max_length loses its end here, with a warning if many do. "
        "LLaMA-Factory shortens both its prompt and its response."
    )


def _guessed_source(keys: Keys, key: str, name: str, folder: str) -> Source:
    has_media = any(keys.peek(f"{kind}_max_pixels") for kind in ("image", "video"))
    if has_media or re.match(r"mllm_|llava_", name):
        keys.job.refuse("images or audio")
    path = f"{'data' if folder.startswith('REMOTE:') else folder}/{name}.json"
    keys.not_supported(
        key, f"No {_INFO} that is found from here has {name}, so {path} is a guess. Correct it."
    )
    return Source([path])


def _source(keys: Keys, folder: Path, name: str) -> Source:
    columns = keys.section("columns")
    if any(map(columns.peek, ("images", "videos", "audios"))):
        keys.job.refuse("images or audio")
    if keys.peek("ranking") or columns.peek("kto_tag"):
        keys.job.refuse("preference data")
    if hub_id := keys.take("hf_hub_url", text):
        source = Source([hub_id])
    elif file := keys.take("file_name", text):
        source = Source([str(folder / file)])
    else:
        raise UserError(
            f"{name} has neither a file_name nor an hf_hub_url in {folder / _INFO}, and no script "
            "or other hub is read here. Download it, and give it a file_name."
        )

    for key in "subset", "split":
        if (value := keys.take(key, text)) and (key, value) != ("split", "train"):
            source.wishes[f"data.{key}"] = value, keys.name(key)
    for key, (ours, usual) in _COLUMNS.items():
        if (column := columns.take(key, text)) and column not in usual.split():
            source.wishes[f"data.columns.{ours}"] = column, columns.name(key)
    columns.finish()
    if keys.peek("tags"):
        _check_tags(keys)
    keys.finish(_TABLE)
    return source


def _check_tags(keys: Keys) -> None:
    tags = keys.section("tags")
    fields = tags.take("role_tag", text, "from"), tags.take("content_tag", text, "value")
    roles = {name: role for key, role in _ROLES.items() if (name := tags.take(key, text))}
    if fields in (("from", "value"), ("role", "content")):
        check_roles(keys, "tags", roles)
    else:
        keys.not_supported("tags", "A turn needs a role and a content, or from and value.")
    tags.finish()


def _shares(value: Any) -> list[float]:
    return list(map(number, names(value)))


def _carry_mixing(keys: Keys) -> None:
    strategy = keys.take("mix_strategy", text)
    paths = keys.job.values.get("data.path")
    if strategy is None:
        return
    if strategy == "concat" or not isinstance(paths, list):
        keys.not_needed("mix_strategy", "Every row of every source is read by default.")
    else:
        keys.carry("interleave_probs", "data.weights", _shares, [1] * len(paths))
        if strategy != "interleave_under":
            keys.not_supported("mix_strategy", "The mix ends with the first source to run out.")


def carry_template(keys: Keys) -> None:
    job, name = keys.job, keys.take("template", text)
    if name:
        job.set("data.template", _TEMPLATES.get(name, "chat"), "template")
    if name and name not in _TEMPLATES:
        job.differences.append(own_template_note(job, name))
    if keys.peek("enable_thinking") is not None:
        variables = {"enable_thinking": keys.take("enable_thinking", switch)}
        job.set("data.chat_template_kwargs", variables, "enable_thinking")
    if keys.peek("train_on_prompt"):
        job.differences.append(
            "LLaMA-Factory's mean also counts each row's first token, which has no loss."
        )
    else:
        job.differences.append(
            "Training ends with a turn's stop token. LLaMA-Factory also trains any line breaks "
            "that its template puts after it, which lowers its loss by token."
        )
    job.differences.append(
        "A row's input follows its instruction after a blank line, and in LLaMA-Factory on the "
        "next line."
    )
    if name == "empty":
        job.differences.append(
            "A response ends with an EOS here, so that the model learns to stop."
        )
