# This file is wandb's:  wandb sweep examples/wandb_sweep.yaml,  then  wandb agent ID
method: bayes
metric:
  name: eval/loss
  goal: minimize
parameters:
  selection.budget: {values: [0.2, 0.3, 0.5]}
  peft: {values: [lora, dora]}
  optimizer.lr: {distribution: log_uniform_values, min: 0.0001, max: 0.003}
command:
  - cluster-ds
  - train
  - examples/chat_lora.yaml
  # Each of the agent's runs needs a folder of its own.
  - output_dir=runs/${oc.env:WANDB_SWEEP_ID}/${oc.env:WANDB_RUN_ID}
  - ${args}
