"""A run's state on disk: its files, its lock, resuming it, and loading its weights."""
