# Fused AdamW.
name: adamw
