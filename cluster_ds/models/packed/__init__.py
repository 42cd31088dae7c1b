"""The padding-free forward pass, which embeds, scores and trains."""
