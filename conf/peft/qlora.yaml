# LoRA on a model loaded in 4 bits (NF4). Needs the qlora extra.
method: qlora
