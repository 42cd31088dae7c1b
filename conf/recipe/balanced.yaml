# @package _global_
# For data that mixes tasks in unequal amounts, when every task counts; see docs/results.md. The
# recipe sets only the selection and the training order. Add a budget, or it balances nothing.
defaults:
  - override /selection: balanced

recipe: balanced
selection:
  deduplicate: true
  embedding: tokens
  pick: matched
  resample: true
train:
  order: matched
