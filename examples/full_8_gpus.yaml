# Full tuning with the paper's method on eight GPUs:
#   deepspeed --num_gpus 8 --module cluster_ds.train examples/full_8_gpus.yaml
model:
  name: Qwen/Qwen3-8B
data:
  path: ise-uiuc/Magicoder-OSS-Instruct-75K
  columns: {prompt: problem, response: solution}
  holdout: 0.01
selection:
  k: 8
  r: 1.0
optimizer:
  lr: 1e-5
schedule:
  name: cosine
  warmup: 0.03
train:
  global_batch: 128
  gradient_checkpointing: true
zero:
  config: examples/zero3.json  # or leave this out, and the lowest stage that fits is chosen
output_dir: runs/full_${now:%Y-%m-%d}
