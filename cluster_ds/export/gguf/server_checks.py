"""Compares what llama-server makes of an exported file with what the model was trained on."""

from collections.abc import Sequence
from typing import Any

from cluster_ds.export.gguf.probes import CHATS, Chat, encode, render
from cluster_ds.export.gguf.server import Server, ServerError


def prompt_differences(server: Server, tokenizer: Any) -> list[str]:
    """Returns a sentence about the chats for which the server's prompt is not the trained one."""
    found = {name: _difference(server, tokenizer, chat) for name, chat in CHATS.items()}
    if not (differing := {name: how for name, how in found.items() if how}):
        return []
    return [
        f"llama-server's prompt is not the trained one for {'; '.join(differing)}: "
        f"{next(iter(differing.values()))}. For the exact prompt, send the token ids from "
        "apply_chat_template to its /completion."
    ]


def missed_stops(server: Server, tokenizer: Any, stop_ids: list[int]) -> list[str]:
    """Forces each stop token on the server, and returns a sentence about any it runs past."""
    missed = []
    for index in stop_ids:
        forced = {"logit_bias": [[index, 1e4]], "temperature": 0, "n_predict": 2}
        if server.ask("/completion", prompt=[index], **forced)["stop_type"] != "eos":
            missed.append(tokenizer.convert_ids_to_tokens(index))
    if not missed:
        return []
    return [
        f"llama.cpp does not stop at {', '.join(missed)}: a GGUF has room for six stop tokens. "
        "Start llama-server with --special, and name them in each request's `stop`."
    ]


def _difference(server: Server, tokenizer: Any, chat: Chat) -> str | None:
    if (trained := render(tokenizer, chat)) is None:
        return None
    try:
        text = server.ask("/apply-template", messages=chat)["prompt"]
        served = server.ask("/tokenize", content=text, add_special=True)["tokens"]
    except ServerError as error:
        return f"it fails with {str(error)[:200]!r}"
    if served == (wanted := encode(tokenizer, trained)):
        return None
    start = _shared_length(served, wanted)
    got, expected = (
        tokenizer.convert_ids_to_tokens(ids[start : start + 4]) for ids in (served, wanted)
    )
    return f"after {start} tokens it has {got} where training had {expected}"


def _shared_length(a: Sequence[int], b: Sequence[int]) -> int:
    pairs = enumerate(zip(a, b, strict=False))
    return next((n for n, (x, y) in pairs if x != y), min(len(a), len(b)))
