# LoRA with each weight split into a direction and a magnitude.
method: dora
