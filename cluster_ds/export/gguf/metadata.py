"""The GGUF metadata that makes llama.cpp start a prompt and end an answer as in training."""

from typing import Any

from cluster_ds.export.gguf.probes import CHATS, encode, render

# llama.cpp has no list of stop tokens. It stops at the EOS, at the tokens in these five roles, and
# at names that it knows. The last three roles have no other use outside of code infilling.
_STOP_ROLES = ("eot", "eom", "fim_pad", "fim_rep", "fim_sep")


def tokenizer_metadata(tokenizer: Any, stop_ids: list[int]) -> dict[str, bool | int]:
    values: dict[str, bool | int] = {
        "add_bos_token": server_adds_bos(tokenizer),
        "add_eos_token": False,
        "add_space_prefix": _adds_space(tokenizer),
        # A template reads `eos_token` and `bos_token`, so these must stay the tokenizer's.
        "eos_token_id": tokenizer.eos_token_id,
    }
    if tokenizer.bos_token_id is not None:
        values["bos_token_id"] = tokenizer.bos_token_id
    others = [index for index in dict.fromkeys(stop_ids) if index != tokenizer.eos_token_id]
    values |= {f"{role}_token_id": i for role, i in zip(_STOP_ROLES, others, strict=False)}
    return {f"tokenizer.ggml.{key}": value for key, value in values.items()}


def server_adds_bos(tokenizer: Any) -> bool:
    """Whether a server should put a BOS before every text.

    In training the template alone decides, so a tokenizer's habit counts only where the template
    shares it. llama-server then drops the template's own BOS.
    """
    texts = [tokenizer("a")["input_ids"], *(encode(tokenizer, p) for p in _prompts(tokenizer))]
    return all(ids[:1] == [tokenizer.bos_token_id] for ids in texts)


def _adds_space(tokenizer: Any) -> bool:
    """Whether the tokens of a prompt have SentencePiece's leading space, which its text lacks.

    llama.cpp adds one at the start and after every special token, or never. Many tokenizers add one
    only at the very start, which is never if the template opens with a special token.
    """
    prompt = next(iter(_prompts(tokenizer)), None)
    if prompt is None:
        return False
    pieces = "".join(tokenizer.convert_ids_to_tokens(encode(tokenizer, prompt)))
    return pieces.count("▁") > prompt.count(" ") + prompt.count("▁")


def _prompts(tokenizer: Any) -> list[str]:
    return [prompt for chat in CHATS.values() if (prompt := render(tokenizer, chat))]
