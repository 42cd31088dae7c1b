"""Tiny random multimodal checkpoints, laid out as the published ones are."""

import json

import torch
import transformers
from safetensors.torch import load_file, save_file

from tests.support import tiny

TEMPLATE = (
    "{% for m in messages %}{{ m.role }}: {{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}assistant: {% endif %}"
)
PROCESSOR_FILES = {
    "preprocessor_config.json": {"do_resize": True, "size": {"height": 16, "width": 16}},
    "video_preprocessor_config.json": {"fps": 2},
    "processor_config.json": {"image_seq_length": 4},
    "chat_template.json": {"chat_template": TEMPLATE},
}

FAMILIES = tuple(tiny.MULTIMODAL)


def is_text(name):
    """Whether a tensor belongs to the decoder, by the names that all these families use."""
    return "language_model." in name or "lm_head." in name


def save_model(folder, family):
    model = tiny.make_model(
        family, **({"tie_word_embeddings": True} if family == "qwen3_5" else {})
    )
    for name, parameter in model.named_parameters():
        if not is_text(name):  # some start at zero, which neither decay nor rounding would change
            torch.nn.init.normal_(parameter)
    # Qwen3.5's experts are published fused, though transformers can also read them one by one.
    is_qwen = family.startswith("qwen")
    model.save_pretrained(folder, save_original_format=not is_qwen)
    tensors = read_tensors(folder)
    if is_qwen:
        tensors["mtp.fc.weight"] = torch.randn(32, 64).bfloat16()
    if family == "gemma3":  # its published names are those of an older transformers
        tensors = {
            name.replace("vision_tower.", "vision_tower.vision_model."): tensor
            for name, tensor in tensors.items()
        }
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    tiny.make_tokenizer().save_pretrained(folder)
    for name, content in PROCESSOR_FILES.items():
        (folder / name).write_text(json.dumps(content))
    return folder


def read_tensors(folder):
    files = folder.glob("*.safetensors")
    return {name: tensor.clone() for file in files for name, tensor in load_file(file).items()}


def load(folder, **options):
    """Loads a folder with the class that its config names, and asserts that no weight is absent."""
    (name,) = json.loads((folder / "config.json").read_text())["architectures"]
    model, report = getattr(transformers, name).from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True, **options
    )
    assert not report["missing_keys"]
    return model
