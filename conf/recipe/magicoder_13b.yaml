# @package _global_
defaults:
  - magicoder
  - _self_

recipe: magicoder_13b
model:
  name: codellama/CodeLlama-13b-Python-hf
train:
  gradient_checkpointing: true  # for memory; the gradient is the same
