"""Benchmarks of speed and quality. docs/results.md has the results."""
