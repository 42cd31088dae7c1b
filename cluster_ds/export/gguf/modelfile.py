"""Ollama's Modelfile: the prompt, the stop tokens and the sampling that transformers would use."""

from typing import Any

from cluster_ds.export.gguf.go_template import GoTemplate
from cluster_ds.export.gguf.metadata import server_adds_bos

# transformers' defaults, for what generation_config.json leaves out.
_SAMPLING = {"temperature": 1.0, "top_k": 50, "top_p": 1.0, "min_p": 0.0}
_OWN_RENDERER = ("gemma4", "laguna", "nemotron_h")
_ADVICE = "Serve those with llama-server, or edit the Modelfile's TEMPLATE."


def modelfile(
    file_name: str, tokenizer: Any, stop_ids: list[int], generation: dict[str, Any], model_type: str
) -> tuple[str, list[str]]:
    """Returns the Modelfile, and a sentence for each way in which it cannot be exact."""
    template = GoTemplate.derive(tokenizer, server_adds_bos(tokenizer))
    # Left without a template, Ollama would take the one of its own that looks most alike.
    source = template.source() if template else "{{ .Prompt }}"
    lines = [f"FROM ./{file_name}", f'TEMPLATE """{source}"""']
    # Ollama's own engine reads only the EOS from the file, and finds other stops by their text.
    added = tokenizer.added_tokens_decoder
    stops = {index: added[index].content for index in stop_ids if index in added}
    stops = {index: text for index, text in stops.items() if text.isprintable() and '"' not in text}
    lines += [f'PARAMETER stop "{text}"' for text in stops.values()]
    lines += [f"PARAMETER {name} {value}" for name, value in _sampling(generation).items()]

    differences = _prompt_differences(template, tokenizer)
    if model_type.startswith(_OWN_RENDERER):
        differences.append(
            f"Ollama has a prompt of its own for {model_type} models, and uses it in place of the "
            "Modelfile's. If you tuned under another template, serve with llama-server."
        )
    if unnamed := [i for i in stop_ids if i not in stops and i != tokenizer.eos_token_id]:
        differences.append(
            f"Ollama may not stop at {tokenizer.convert_ids_to_tokens(unnamed)}, which a Modelfile "
            "cannot name. Serve the model with llama-server."
        )
    return "\n".join(lines) + "\n", differences


def _sampling(generation: dict[str, Any]) -> dict[str, float]:
    """Ollama's own defaults would sample, and penalise the repeats that a tuned answer may need."""
    given = {name: value for name, value in generation.items() if value is not None}
    values = {"repeat_penalty": given.get("repetition_penalty", 1.0)}
    if not given.get("do_sample"):
        return {**values, "temperature": 0}
    return values | {name: given.get(name, default) for name, default in _SAMPLING.items()}


def _prompt_differences(template: GoTemplate | None, tokenizer: Any) -> list[str]:
    if template is None:
        return [
            "The chat template cannot be translated for Ollama, which will give the model each "
            "message bare. Serve it with llama-server, or write the Modelfile's TEMPLATE."
        ]
    differences = []
    if chats := template.inexact_chats(tokenizer):
        differences.append(
            f"Ollama's prompt is not the trained one for {'; '.join(chats)}. {_ADVICE}"
        )
    if "strftime_now" in tokenizer.get_chat_template():
        differences.append(
            "The chat template can write today's date, and Ollama's keeps the day of the export. "
            "Export again to renew it."
        )
    return differences
