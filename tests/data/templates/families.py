"""Real chat templates from trl, each with a small tokenizer that has its family's tokens."""

import functools
import importlib.util
import re
from pathlib import Path
from typing import NamedTuple

from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, pre_tokenizers, trainers
from transformers import PreTrainedTokenizerFast

from tests.data.templates.oracle import THINK, Oracle

# Importing trl would take seconds.
_TRL = Path(importlib.util.find_spec("trl").origin).parent / "chat_templates"
TRL_TEMPLATES = {path.stem: path for path in sorted(_TRL.glob("*.jinja"))}
OWN_TEMPLATES = {path.stem: path for path in sorted(Path(__file__).parent.glob("own/*.jinja"))}


class Family(NamedTuple):
    """What a family's tokenizer and generation settings say, which its template does not."""

    eos: str
    stops: tuple[str, ...]
    bos: str | None = "<s>"
    think: tuple[str, str] = THINK


_GEMMA_4 = Family(
    "<eos>", ("<eos>", "<turn|>", "<|tool_response>"), "<bos>", ("<|channel>thought", "<channel|>")
)
_CHATML = Family("<|im_end|>", ("<|im_end|>", "<|endoftext|>"), None)
_DEEPSEEK_END = "<｜end▁of▁sentence｜>"  # noqa: RUF001
# The first pattern that matches the start of a template's name gives its family.
_FAMILIES = {
    "cohere": Family("<|END_OF_TURN_TOKEN|>", ("<|END_OF_TURN_TOKEN|>",)),
    "deepseek": Family(_DEEPSEEK_END, (_DEEPSEEK_END,)),
    "gemma4_v2": _GEMMA_4._replace(think=THINK),  # it never writes a thinking block
    "gemma4|diffusion_gemma": _GEMMA_4,
    "gemma": Family("<eos>", ("<eos>", "<end_of_turn>"), "<bos>"),
    "glm": Family("<|endoftext|>", ("<|observation|>", "<|user|>", "<|endoftext|>"), None),
    "gptoss": Family("<|return|>", ("<|return|>", "<|call|>")),
    "idefics|smolvlm": Family("</s>", ("<end_of_utterance>", "</s>")),
    "inkling": Family("<|endoftext|>", ("<|content_model_end_sampling|>",)),
    "laguna": Family("〈|EOS|〉", ("</assistant>", "〈|EOS|〉"), "〈|EOS|〉"),
    "llama3": Family("<|eot_id|>", ("<|eot_id|>", "<|eom_id|>"), "<|begin_of_text|>"),
    "mistral_(large|medium)|typed": Family("</s>", ("</s>",), think=("[THINK]", "[/THINK]")),
    "llava|mistral|moving": Family("</s>", ("</s>",)),
    "muse": Family("<|end_of_text|>", ("<|eot|>", "<|end_of_text|>")),
    "olmo3|qwen2(_5)?_base": _CHATML._replace(eos="<|endoftext|>"),
    "phi3|phi4_mini": Family("<|endoftext|>", ("<|end|>", "<|endoftext|>")),
    "lfm2|nemotron|phi4|qwen|smollm|no_think": _CHATML,
}
_SPECIAL = re.compile(
    r"<[|｜][^\s<>]+[|｜]>|<\|\w+>|<\w+\|>|<(?:start|end)_of_\w+>|\[/?[A-Z_]{4,}\]|\[gMASK\]|<sop>"  # noqa: RUF001
)
# Tokenizers hold these as added tokens that are not special, so that decoding keeps them.
_MARKERS = re.compile(r"</?(?:think|tool_call|tool_response|arg_key|arg_value|assistant)>")

_CORPUS = [
    "system user assistant model tool Assistant: User: thought analysis final function name",
    "The river is long.\n\nIt is the one that the town is on.\n\n\nWhy?\n Because:\n\n  so.\n",
    'You are a helpful assistant. {"name": "tide", "arguments": {"port": "Brest"}}\n\n',
    *("\n\n", "\n\n\n", " \n", "\n ", "  ", "   ", ">\n", ">\n\n", ":\n", "::", "]]", "é ü 水"),
]
# Qwen's and Llama 3's split, which keeps line breaks with the punctuation before them.
_QWEN_SPLIT = r"[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
KINDS = ("gpt2", "qwen", "sentencepiece", "rstrip")


def template_text(name):
    return {**TRL_TEMPLATES, **OWN_TEMPLATES}[name].read_text(encoding="utf-8")


def family_of(name):
    return next(family for start, family in _FAMILIES.items() if re.match(start, name))


def make_tokenizer(name, kind="gpt2", base=None):
    """A tokenizer of `kind` with the template `name`. `base` is a real one's JSON, to extend."""
    family, template = family_of(name), template_text(name)
    backend = Tokenizer.from_str(base or _vocabulary(kind))
    named = [*family.stops, family.eos, family.bos or family.eos]
    markers = sorted(set(_MARKERS.findall(template)))
    special = sorted({*named, *_SPECIAL.findall(template)} - {*markers})
    # Phi-3's tokens swallow the white space that follows them.
    options = {"rstrip": kind == "rstrip", "normalized": False}
    backend.add_special_tokens([AddedToken(token, **options) for token in special])
    backend.add_tokens([AddedToken(token, normalized=False) for token in markers])
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token=family.bos, eos_token=family.eos, chat_template=template
    )


def make_oracle(name, tokenizer):
    family = family_of(name)
    return Oracle(tokenizer, family.stops, family.think)


@functools.cache
def _vocabulary(kind):
    if kind == "sentencepiece":
        backend = Tokenizer(models.BPE(byte_fallback=True))
        backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
        steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
        backend.decoder = decoders.Sequence([*steps, decoders.Strip(" ", 1, 0)])
        options = {"special_tokens": [f"<0x{byte:02X}>" for byte in range(256)]}
    else:
        backend = Tokenizer(models.BPE())
        byte_level = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=kind != "qwen")
        split = [pre_tokenizers.Split(Regex(_QWEN_SPLIT), "isolated")] * (kind == "qwen")
        backend.pre_tokenizer = pre_tokenizers.Sequence([*split, byte_level])
        backend.decoder = decoders.ByteLevel()
        options = {"initial_alphabet": pre_tokenizers.ByteLevel.alphabet()}
    trainer = trainers.BpeTrainer(vocab_size=420, show_progress=False, **options)
    backend.train_from_iterator(_CORPUS * 3, trainer)
    # The bytes were special only to get them into the vocabulary.
    return re.sub(
        r'"added_tokens":\[.*?\],"normalizer"', '"added_tokens":[],"normalizer"', backend.to_str()
    )
