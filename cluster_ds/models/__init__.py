"""Loading and saving models, and the one fast forward that embeds, scores and trains."""
