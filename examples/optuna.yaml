# Search r, α, K and the rate for the lowest held-out loss:  cluster-ds train examples/optuna.yaml
# It needs the optuna extra.
defaults:
  - override hydra/sweeper: optuna

model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  path: examples/json_answers.jsonl
  holdout: 0.2
peft: lora
output_dir: runs/optuna
hydra:
  mode: MULTIRUN
  sweeper:
    n_trials: 12
    params:
      selection.r: interval(0.3, 1.0)
      selection.alpha: choice(1.2, 1.5, 2.0)
      selection.k: choice(2, 4)
      optimizer.lr: tag(log, interval(1e-4, 3e-3))
