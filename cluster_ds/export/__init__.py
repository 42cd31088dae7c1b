"""`cluster-ds export`: saves a run's result as a model that needs only transformers to load."""
