"""Lays a batch out as a tree of tokens, and attends over it. See docs/training.md."""
