"""`dry_run=true`: estimates a job's cost from a sample of its rows and a few training steps."""
