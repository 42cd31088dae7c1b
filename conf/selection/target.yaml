# The rows that resemble selection.target_path, for each of its parts. recipe=target builds on it.
method: target
embedding: tokens
