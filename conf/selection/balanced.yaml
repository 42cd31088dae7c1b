# Equally many rows of each task, category or source, without weights. recipe=balanced builds on it.
method: balanced
