"""What became of a run's rows: `cluster-ds explain`, `diff` and `subset`. None loads a model."""
