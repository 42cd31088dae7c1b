"""Writes a run's weights as a GGUF file, with a Modelfile and a model card."""

import json
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from huggingface_hub import ModelCard

from cluster_ds.config import ExportConfig, ModelConfig
from cluster_ds.console import log
from cluster_ds.errors import first_line
from cluster_ds.export.gguf import converter_input
from cluster_ds.export.gguf.converter import UnexplainedFailure, convert
from cluster_ds.export.gguf.metadata import tokenizer_metadata
from cluster_ds.export.gguf.modelfile import modelfile
from cluster_ds.export.gguf.predictions import Predictions
from cluster_ds.export.gguf.programs import SERVER, LlamaCpp
from cluster_ds.export.gguf.quantize import quantize
from cluster_ds.export.gguf.server import serving
from cluster_ds.export.gguf.server_checks import missed_stops, prompt_differences
from cluster_ds.export.transformers_folder import weights_to_export, write_transformers_folder
from cluster_ds.files import remove
from cluster_ds.models.hub import load_hf_config, load_tokenizer
from cluster_ds.models.towers import is_multimodal
from cluster_ds.run_dir.load_weights import WeightsLoader
from cluster_ds.run_dir.run import Run

_FILE_TYPES = {torch.bfloat16: "bf16", torch.float16: "f16"}


def write_gguf_folder(
    source: Run, settings: ExportConfig, llama_cpp: LlamaCpp, folder: Path
) -> None:
    weights = weights_to_export(source, settings)
    folder.mkdir()
    _try_without_weights(weights, settings, llama_cpp, folder / "trial")
    write_transformers_folder(source, settings, folder / "model")
    convert_folder(folder / "model", weights.config.model, settings, llama_cpp, folder)


def convert_folder(
    model: Path, base: ModelConfig, settings: ExportConfig, llama_cpp: LlamaCpp, folder: Path
) -> None:
    """Converts the transformers folder `model` into files in `folder`, and removes it."""
    saved = replace(base, name=str(model))
    tokenizer, card = load_tokenizer(saved).backend, ModelCard.load(model / "README.md")
    hf_config, generation = load_hf_config(saved), _generation_settings(model)
    stops = generation.get("eos_token_id", tokenizer.eos_token_id)
    stop_ids = [stops] if isinstance(stops, int) else stops
    file_type = _FILE_TYPES.get(hf_config.dtype, "f32")
    file = folder / f"model-{(settings.quantization or file_type).upper()}.gguf"

    log.info(f"Converting with {llama_cpp.converter}.")
    differences, expected = [], None
    if is_multimodal(hf_config):
        differences.append("The file has the text decoder alone, and no vision or audio part.")
    if llama_cpp.server is None:
        differences.append(f"The file is unchecked: {SERVER} was not found. Install it to check.")
    else:
        try:
            expected = Predictions.of_transformers(saved, tokenizer)
        except Exception as error:  # some models have kernels that need a GPU
            differences.append(
                "The file's predictions are unchecked, because transformers cannot run the model "
                f"here ({first_line(error)}). Compare a few of its answers yourself."
            )
    converter_input.adapt_for_converter(model, tokenizer, base)
    converter_input.keep_thinking_off(model, tokenizer)
    # llama.cpp tells by the name whether a model has Phi-3's way with white space.
    name = re.sub(r"[^\w.-]", "-", Path(base.name).name)
    converted, options = folder / "converted.gguf", ["--outtype", file_type, f"--model-name={name}"]
    convert(llama_cpp.converter, model, converted, options, settings)
    remove(model)  # so that the disk never holds three copies
    if llama_cpp.server and expected:
        with serving(llama_cpp.server, converted) as server:
            differences += expected.differences(server)

    if settings.quantization:
        log.info(f"Quantising to {settings.quantization}.")
    metadata = tokenizer_metadata(tokenizer, stop_ids)
    quantize(llama_cpp.quantize, converted, file, settings.quantization, metadata, settings.verbose)
    remove(converted)
    if llama_cpp.server:
        with serving(llama_cpp.server, file) as server:
            differences += prompt_differences(server, tokenizer)
            differences += missed_stops(server, tokenizer, stop_ids)

    text, in_ollama = modelfile(file.name, tokenizer, stop_ids, generation, hf_config.model_type)
    (folder / "Modelfile").write_text(text, encoding="utf-8")
    differences += in_ollama
    for difference in differences:
        log.warning(difference)
    _write_card(card, file, differences)


def _try_without_weights(
    weights: WeightsLoader, settings: ExportConfig, llama_cpp: LlamaCpp, folder: Path
) -> None:
    """Converts the vocabulary alone, which shows most refusals before any weights are loaded."""
    source, base = weights.source, weights.config.model
    tokenizer = weights.tokenizer().backend
    saved = replace(base, name=str(source.folder.model))
    hf_config = load_hf_config(saved if source.is_plain_model else base)
    converter_input.write_without_weights(hf_config, tokenizer, folder)
    converter_input.adapt_for_converter(folder, tokenizer, base)
    with suppress(UnexplainedFailure):  # it may come from the lack of weights
        options = ["--vocab-only", "--outtype", "f32"]
        convert(llama_cpp.converter, folder, folder / "vocabulary.gguf", options, settings)
    remove(folder)


def _generation_settings(model: Path) -> dict[str, Any]:
    path = model / "generation_config.json"
    return json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}


def _write_card(card: ModelCard, file: Path, differences: list[str]) -> None:
    card.data["library_name"] = "gguf"
    card.data["tags"] = [*(card.data.get("tags") or []), "gguf"]
    card.text += (
        f"\n## Serving\n\n```bash\nllama-server --model {file.name}\n"
        "ollama create my-model --file Modelfile\n```\n"
    )
    if differences:
        # An indented block keeps the tokens' angle brackets from being read as HTML.
        lines = "".join(f"    {line}\n" for text in differences for line in text.splitlines())
        card.text += f"\nThe export gave these warnings:\n\n{lines}"
    card.save(file.with_name("README.md"))
