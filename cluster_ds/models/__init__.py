"""Loads and saves models, and provides the fast forward pass that embeds, scores and trains."""
