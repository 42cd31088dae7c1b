"""Callbacks, and the trackers that are built on them: wandb, TensorBoard and MLflow."""
