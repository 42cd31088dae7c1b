"""Trains on a saved plan with the transformers Trainer.

torchrun --nproc-per-node 2 examples/hf_trainer.py MODEL ROWS.jsonl PLAN OUTPUT
"""

import os
import sys

import alpaca
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer, Trainer, TrainingArguments

import cluster_ds

name, path, plan, output = sys.argv[1:]
rows, workers = alpaca.read(path), int(os.environ.get("WORLD_SIZE", 1))
sampler = cluster_ds.MicroBatchSampler(cluster_ds.load_plan(plan), 12, workers=workers)

tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModelForCausalLM.from_pretrained(name)
hook = cluster_ds.ClusterWeightHook(model.parameters())


def collate(items):
    (micro_batch,) = items
    batch = alpaca.encode([rows[row] for row in micro_batch.rows], tokenizer)
    return {**batch, "weight": micro_batch.weight, "scale": micro_batch.scale}


class ClusterTrainer(Trainer):
    def compute_loss(self, model, inputs, **_):
        hook.weight = inputs["weight"]  # the backward pass comes before the next call
        logits = model(inputs["input_ids"]).logits
        return inputs["scale"] * alpaca.mean_row_loss(logits, inputs["labels"])


arguments = TrainingArguments(
    output,
    # Each item is a whole micro-batch, and the sampler has done the shuffling and the epochs.
    per_device_train_batch_size=1,
    gradient_accumulation_steps=sampler.accumulation_steps,
    train_sampling_strategy="sequential",
    num_train_epochs=1,
    remove_unused_columns=False,
    learning_rate=3e-4,
    adam_epsilon=1e-6,
    lr_scheduler_type="constant",
    save_strategy="no",
    use_cpu=not torch.cuda.is_available(),
)
trainer = ClusterTrainer(model, arguments, data_collator=collate, train_dataset=sampler)
trainer.model_accepts_loss_kwargs = False  # so that the Trainer averages the micro-batches
trainer.train()
trainer.save_model(f"{output}/model")
