"""Prints what transformers makes of each folder that is given. It runs under 4 and under 5."""

import json
import sys

import torch
import transformers


def outputs_of(folder):
    is_multimodal = hasattr(transformers.AutoConfig.from_pretrained(folder), "vision_config")
    kind = "AutoModelForImageTextToText" if is_multimodal else "AutoModelForCausalLM"
    model, report = getattr(transformers, kind).from_pretrained(
        folder, attn_implementation="eager", output_loading_info=True
    )
    tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
    chat = [{"role": "user", "content": "red river"}]
    with torch.no_grad():
        logits = model(torch.arange(5, 200, 11)[None], use_cache=False).logits[0, -3:]
    return {
        "logits": logits.tolist(),
        "missing": sorted(report["missing_keys"]),
        "encoded": dict(tokenizer("red <|turn|>river  stone.")),
        "chat": tokenizer.chat_template and tokenizer.apply_chat_template(chat, return_dict=False),
        "special": sorted(tokenizer.all_special_tokens),
    }


if __name__ == "__main__":
    print(json.dumps([transformers.__version__, list(map(outputs_of, sys.argv[1:]))]))
