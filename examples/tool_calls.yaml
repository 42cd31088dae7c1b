# Teach a model to call tools:  cluster-ds train examples/tool_calls.yaml data.path=my.jsonl
# Each row has `messages` and `tools`. `cluster-ds inspect` with this file shows what is trained.
model:
  name: Qwen/Qwen3-0.6B  # its chat template must render tools and their calls
data:
  path: examples/tool_calls.jsonl
  chat_template_kwargs:
    enable_thinking: false
selection: full
peft:
  method: lora
  r: 32
optimizer:
  lr: 2e-4
train:
  epochs: 3
  global_batch: 4
output_dir: runs/tool_calls
