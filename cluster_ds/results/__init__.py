"""Opening what a run has trained, to export or to measure it."""
