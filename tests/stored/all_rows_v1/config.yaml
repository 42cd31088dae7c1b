recipe: none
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
  train_on_prompt: false
  holdout: 0.2
  holdout_seed: 0
  holdout_by: content
  max_rows: null
  max_rows_per_path: null
  max_length: null
  max_skipped: 0.5
  encoding: null
  processes: auto
  drop: null
  drop_rows:
  - 2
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
  method: cluster
  r: null
  budget: 0.4
  budget_tokens: null
  alpha: 1.5
  k: 2
  balance: 1.0
  balance_by: text
  pick: peripheral
  weighting: true
  restarts: 10
  standardize: false
  resample: true
  deduplicate: true
  pool: null
  embedding: gradient
  embed_model: null
  embed_layers: null
  plan: null
  target_path: null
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
  batch_tokens: null
  epochs: 2
  max_steps: null
  loss: row
  router_loss: 0.0
  max_grad_norm: 1.0
  order: shuffled
  placement: balanced
  micro_batch_tokens: 2048
  share_prefixes: auto
  check_memory: true
  gradient_checkpointing: false
  sequence_parallel: 1
  tile_mlp: false
  save_every: 500
  saves_per_epoch: null
  keep_checkpoints: 2
  eval_every: null
  evals_per_epoch: null
  keep_best: null
  patience: null
  sample_answers: 0
  redundancy_every: null
optimizer:
  name: adamw
  lr: 5.0e-05
  weight_decay: 0.0
  beta1: 0.9
  beta2: 0.999
  eps: 1.0e-08
  master_weights: true
schedule:
  name: linear
  warmup: 0.0
  min_lr_ratio: 0.0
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
  use_rslora: false
  modules_to_save: null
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
sweep:
  keep_models: null
report_to: null
seed: 0
workers: 1
output_dir: all_rows_v1
cache_dir: cache
dry_run: false
verbose: false
