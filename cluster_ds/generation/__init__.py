"""`cluster-ds generate`, which answers prompts as a server would."""
