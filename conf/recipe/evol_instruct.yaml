# @package _global_
# The paper used FSDP, which corresponds to ZeRO stage 3. It gives no prompt template, maximum
# length or batch size for this data set.
defaults:
  - override /optimizer: adamw
  - override /schedule: linear

recipe: evol_instruct
model:
  name: codellama/CodeLlama-7b-Python-hf
data:
  path: nickrosh/Evol-Instruct-Code-80k-v1
  columns: {prompt: instruction, response: output}
  template: alpaca  # as in WizardCoder, whose data this data set imitates
  max_length: 2048
  holdout: 0.0
selection:
  k: 4
  proxy_model: deepseek-ai/deepseek-coder-1.3b-instruct
  s2l: {epochs: 2}
train:
  global_batch: 512  # as for the paper's other code data set
  epochs: 2
optimizer:
  lr: 5e-5
schedule:
  warmup: 0.05
zero:
  stage: 3
