"""Helpers for both examples: they turn Alpaca rows into a padded batch, and compute its loss."""

import json
from pathlib import Path

import torch
import torch.nn.functional as F
from torch.nn.utils.rnn import pad_sequence


def read(path):
    return [json.loads(line) for line in Path(path).read_bytes().splitlines()]


def encode(rows, tokenizer):
    """Returns `input_ids` and `labels`, both [rows, tokens]. Only the response has labels."""
    input_ids, labels = [], []
    for row in rows:
        extra = f"### Input:\n{row['input']}\n\n" if row.get("input") else ""
        prompt = f"### Instruction:\n{row['instruction']}\n\n{extra}### Response:\n"
        prompt_ids = tokenizer(prompt).input_ids
        answer = tokenizer(row["output"] + tokenizer.eos_token, add_special_tokens=False).input_ids
        input_ids.append(torch.tensor(prompt_ids + answer))
        labels.append(torch.tensor([-100] * len(prompt_ids) + answer))
    # The padding follows every real token, so a causal model needs no mask for it.
    return {"input_ids": pad_sequence(input_ids, True), "labels": pad_sequence(labels, True, -100)}


def mean_row_loss(logits, labels):
    """Returns the mean of the rows' losses. A model's own loss is a mean over tokens instead."""
    targets = labels[:, 1:].to(logits.device)
    losses = F.cross_entropy(logits[:, :-1].float().transpose(1, 2), targets, reduction="none")
    return (losses.sum(1) / (targets != -100).sum(1)).mean()
