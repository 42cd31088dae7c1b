# A grid of six jobs, which embed the rows once:  cluster-ds train examples/sweep.yaml
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  path: examples/json_answers.jsonl
peft: lora
optimizer:
  lr: 1e-3
hydra:
  mode: MULTIRUN
  sweep:
    dir: runs/sweep_${now:%Y-%m-%d}
    subdir: r${selection.r}_k${selection.k}
  sweeper:
    params:
      selection.r: 1,0.75,0.5
      selection.k: 2,4
