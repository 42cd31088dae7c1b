recipe: target
model:
  name: model
  revision: null
  dtype: float32
  trust_remote_code: false
data:
  path: rows.jsonl
  weights: null
  eval_path: null
  split: null
  eval_split: null
  subset: null
  revision: null
  template: auto
  chat_template_kwargs: {}
  reasoning: train
  train_empty_reasoning: true
  holdout: 0.05
  holdout_seed: 0
  max_rows: null
  max_length: null
  max_skipped: 0.5
  encoding: null
  drop: null
  drop_rows: null
  keep_rows: null
  columns:
    prompt: null
    input: null
    choices: null
    response: null
    verdict: null
    reasoning: null
    category: null
    system: null
    history: null
    messages: null
    tools: null
    text: null
selection:
  method: target
  r: 1.0
  budget: null
  budget_tokens: null
  alpha: 1.5
  k: null
  balance: 1.0
  balance_by: text
  pick: peripheral
  weighting: true
  restarts: 10
  standardize: false
  resample: false
  deduplicate: false
  pool: null
  embedding: tokens
  embed_model: null
  embed_layers: null
  plan: null
  target_path: target.jsonl
  target_rows: null
  stop_short: true
  proxy_model: null
  ifd:
    warmup: false
    clusters: null
    rows_per_cluster: 10
  less:
    warmup_share: 0.05
    epochs: 4
    lr: 2.0e-05
    rank: null
    alpha: null
    dropout: 0.1
    dimensions: null
  s2l:
    epochs: 1
    lr: null
    checkpoints: 12
    clusters: null
    iterations: 20
train:
  global_batch: 4
  epochs: 1
  max_steps: null
  loss: row
  max_grad_norm: 1.0
  order: matched
  placement: balanced
  micro_batch_tokens: 2048
  share_prefixes: auto
  check_memory: true
  gradient_checkpointing: false
  save_every: 500
  keep_checkpoints: 2
  eval_every: null
  keep_best: null
  patience: null
  sample_answers: 3
  redundancy_every: null
optimizer:
  name: adamw
  lr: 0.01
  weight_decay: 0.0
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-05
  master_weights: true
schedule:
  name: linear
  warmup: 0.0
zero:
  stage: 0
  offload: none
  config: null
  options: {}
peft:
  method: none
  r: 16
  alpha: 32.0
  dropout: 0.0
  target_modules: null
  tune_untrained_tokens: true
evaluate:
  suite: null
  include_path: null
  limit: null
  fewshot: null
  batch_size: null
  by_cluster: true
  allow_code: false
  max_new_tokens: 768
  test_seconds: 1.0
  memory_gb: 4.0
wandb:
  mode: auto
  project: null
  entity: null
  name: null
  group: null
  log_text: false
inspect:
  rows: 3
  jsonl: false
doctor:
  gpu_gb: null
compare:
  seeds: 3
report_to: null
seed: 0
workers: 1
output_dir: target
cache_dir: cache
dry_run: false
verbose: false
