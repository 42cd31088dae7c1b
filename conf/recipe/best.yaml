# @package _global_
# These settings did best against random selection; see docs/results.md. The recipe sets only the
# selection and the training order. Add a budget, or it keeps every distinct row.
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
