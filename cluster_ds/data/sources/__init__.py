"""Resolves `data.path` to the files or tables that hold the rows."""
