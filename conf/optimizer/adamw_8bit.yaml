# bitsandbytes' AdamW, whose moments take 8 bits each.
name: adamw_8bit
