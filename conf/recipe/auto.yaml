# @package _global_
# The job chooses for itself. The selection's keys depend on the target and the budget, and come
# from the rules in cluster_ds/config/auto_recipe.py.
recipe: auto
data:
  drop: auto
train:
  global_batch: auto
optimizer:
  lr: auto
