"""`cluster-ds export`: a run's result as a model that needs only transformers."""
