# @package _global_
defaults:
  - medinstruct
  - _self_

recipe: medinstruct_13b
model:
  name: meta-llama/Llama-2-13b-hf
train:
  gradient_checkpointing: true  # for memory; the gradient is the same
