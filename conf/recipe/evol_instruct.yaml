# @package _global_
# The paper used FSDP, which is stage 3. It gives no prompt, length or batch for this data set.
defaults:
  - override /optimizer: adamw
  - override /schedule: linear

recipe: evol_instruct
model:
  name: codellama/CodeLlama-7b-Python-hf
data:
  path: nickrosh/Evol-Instruct-Code-80k-v1
  columns: {prompt: instruction, response: output}
  template: alpaca  # WizardCoder's, which this data set imitates
  max_length: 2048
  holdout: 0.0
selection:
  k: 4
  proxy_model: deepseek-ai/deepseek-coder-1.3b-instruct
  s2l: {epochs: 2}
train:
  global_batch: 512  # as for its other code data
  epochs: 2
optimizer:
  lr: 5e-5
schedule:
  warmup: 0.05
zero:
  stage: 3
