"""Trains the model on a `Plan`. Start reading at trainer.py."""
