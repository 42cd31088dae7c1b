# Tune low-rank adapters; the model's own weights stay frozen.
method: lora
