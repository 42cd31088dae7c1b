"""What both examples need: Alpaca rows as a padded batch, and its loss."""

import json
from pathlib import Path

import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence


def read(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def encode(rows, tokenizer):
    input_ids, labels = [], []
    for row in rows:
        extra = f"### Input:\n{row['input']}\n\n" if row.get("input") else ""
        prompt = f"### Instruction:\n{row['instruction']}\n\n{extra}### Response:\n"
        asked = tokenizer(prompt).input_ids
        answer = tokenizer(row["output"] + tokenizer.eos_token, add_special_tokens=False).input_ids
        input_ids.append(torch.tensor(asked + answer))
        labels.append(torch.tensor([-100] * len(asked) + answer))
    # The padding follows every real token, so a causal model needs no mask for it.
    return {"input_ids": pad_sequence(input_ids, True), "labels": pad_sequence(labels, True, -100)}


def mean_row_loss(logits, labels):
    """Every row counts the same. A model's own loss is a mean over tokens instead."""
    targets = labels[:, 1:].to(logits.device)
    losses = F.cross_entropy(logits[:, :-1].float().transpose(1, 2), targets, reduction="none")
    return (losses.sum(1) / (targets != -100).sum(1)).mean()
