# Every key is declared, with its default and description, in cluster_ds/config/schema.py.
# The groups below choose among alternatives.
defaults:
  - cluster_ds_schema
  - selection: cluster
  - optimizer: adamw
  - schedule: linear
  - peft: none
  - _self_
  - recipe: none
