model:
  name: model
  dtype: float32
  trust_remote_code: false
data:
  path: rows.jsonl
  eval_path: null
  split: null
  eval_split: null
  subset: null
  revision: null
  template: auto
  holdout: 0.05
  holdout_seed: 0
  max_rows: null
  max_length: null
  max_skipped: 0.5
  encoding: null
  columns:
    prompt: null
    input: null
    response: null
    category: null
    system: null
    history: null
    messages: null
    tools: null
    text: null
selection:
  method: cluster
  r: null
  budget: 0.6
  alpha: 1.5
  k: 2
  pick: peripheral
  weighting: true
  restarts: 10
  plan: null
train:
  global_batch: 4
  epochs: 1
  max_steps: null
  max_grad_norm: 1.0
  placement: balanced
  micro_batch_tokens: 2048
  gradient_checkpointing: false
  save_every: 500
  keep_checkpoints: 2
optimizer:
  name: adamw
  lr: 0.01
  weight_decay: 0.0
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-05
schedule:
  name: linear
  warmup: 0.0
zero:
  stage: 2
  offload: none
peft:
  method: none
  r: 16
  alpha: 32.0
  dropout: 0.0
  target_modules: null
wandb:
  mode: disabled
  project: null
  entity: null
  name: null
inspect:
  rows: 3
  jsonl: false
seed: 0
workers: 2
output_dir: stopped
cache_dir: cache
verbose: false
