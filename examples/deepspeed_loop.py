"""Selects rows with CluSTER, then trains on them in a plain DeepSpeed loop.

deepspeed --no_local_rank examples/deepspeed_loop.py MODEL ROWS.jsonl OUTPUT
"""

import sys

import alpaca
import deepspeed
import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import cluster_ds

name, path, output = sys.argv[1:]
# On a CPU, DeepSpeed would otherwise compile this op, which only inference uses.
deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
deepspeed.init_distributed()
rank, workers = torch.distributed.get_rank(), torch.distributed.get_world_size()

rows = alpaca.read(path)
plan = cluster_ds.select(rows, name, k=3, budget=0.5, output_dir=output)
sampler = cluster_ds.MicroBatchSampler(plan, global_batch=12, workers=workers)

tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModelForCausalLM.from_pretrained(name)
hook = cluster_ds.ClusterWeightHook(model.parameters())  # before deepspeed.initialize
engine, *_ = deepspeed.initialize(
    model=model.train(),
    optimizer=torch.optim.AdamW(model.parameters(), lr=3e-4, eps=1e-6, weight_decay=0),
    config={
        "train_micro_batch_size_per_gpu": 1,
        "gradient_accumulation_steps": sampler.accumulation_steps,
        "gradient_clipping": 1.0,
        "zero_optimization": {"stage": 2, "reduce_bucket_size": 10**7},
    },
)

for micro_batch in sampler[rank::workers]:
    batch = alpaca.encode([rows[row] for row in micro_batch.rows], tokenizer)
    logits = engine(batch["input_ids"].to(engine.device)).logits
    hook.weight = micro_batch.weight
    engine.backward(micro_batch.scale * alpaca.mean_row_loss(logits, batch["labels"]))
    engine.step()

if rank == 0:
    model.save_pretrained(f"{output}/model")
