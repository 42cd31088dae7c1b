# @package _global_
# What did best against random selection; see docs/quality.md. It sets the selection and the order
# alone. Add a budget, or it keeps every distinct row.
defaults:
  - override /selection: cluster

recipe: best
selection:
  deduplicate: true
  embedding: tokens
  k: 1
  pick: matched
  resample: true
train:
  order: matched
