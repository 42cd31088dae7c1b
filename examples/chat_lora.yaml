# Chat with LoRA on one GPU:  cluster-ds train examples/chat_lora.yaml data.path=my.jsonl
# A file needs only the keys that it changes, and the command line wins over it.
model:
  name: HuggingFaceTB/SmolLM2-135M-Instruct
data:
  path: examples/json_answers.jsonl
recipe: best
selection:
  budget: 0.3
peft: lora
optimizer:
  lr: 1e-3
train:
  epochs: 2
  global_batch: 4
workers: 1
output_dir: runs/chat_lora
