# @package _global_
# For a broad pool, and a few examples of what the model is for; give those as
# selection.target_path. Without a budget, it keeps every relevant row.
defaults:
  - override /selection: target

recipe: target
selection:
  embedding: tokens
train:
  order: matched
