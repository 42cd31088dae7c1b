"""Estimates a job's memory without its weights, and chooses the settings with which it fits."""
