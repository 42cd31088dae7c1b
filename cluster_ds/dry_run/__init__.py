"""`dry_run=true`: what a job would cost, from a sample of its rows and a few of its steps."""
