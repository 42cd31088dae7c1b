# Every key and its default is declared in cluster_ds/config/schema.py and described in
# docs/configuration.md. The groups below choose among alternatives.
defaults:
  - cluster_ds_schema
  - selection: cluster
  - optimizer: adamw
  - schedule: linear
  - peft: none
  - _self_
  - recipe: none
