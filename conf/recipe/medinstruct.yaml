# @package _global_
# The paper used FSDP, which corresponds to ZeRO stage 3. The model and the proxy model are gated
# on the Hugging Face Hub.
defaults:
  - override /optimizer: adamw
  - override /schedule: cosine

recipe: medinstruct
model:
  name: meta-llama/Llama-2-7b-hf
data:
  path: lavita/AlpaCare-MedInstruct-52k
  columns: {prompt: instruction, input: input, response: output}
  template: alpaca  # the template that AlpaCare used
  max_length: 1024
  holdout: 0.0
selection:
  k: 4
  proxy_model: meta-llama/Llama-3.2-1B-Instruct
  s2l: {epochs: 1}
train:
  global_batch: 128
  epochs: 3
optimizer:
  lr: 2e-5
schedule:
  warmup: 0.03
zero:
  stage: 3
