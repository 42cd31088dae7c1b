# @package _global_
# The paper's main experiment. It used DDP, which corresponds to ZeRO stage 0.
defaults:
  - override /optimizer: adafactor
  - override /schedule: linear

recipe: magicoder
model:
  name: codellama/CodeLlama-7b-Python-hf
data:
  path: ise-uiuc/Magicoder-OSS-Instruct-75K
  columns: {prompt: problem, response: solution}
  template: magicoder
  max_length: 1214  # from the authors' code
  holdout: 0.0
selection:
  k: 4
  proxy_model: deepseek-ai/deepseek-coder-1.3b-instruct
  s2l: {epochs: 2}
train:
  global_batch: 512
  epochs: 2
  max_grad_norm: 0.0
optimizer:
  lr: 5e-5
  master_weights: false  # as in the authors' code; with them, 13B would not fit on a GPU
schedule:
  warmup: 15
zero:
  stage: 0
