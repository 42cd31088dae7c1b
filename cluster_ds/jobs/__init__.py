"""The worker process: it reads its command line, then runs and records each job."""
