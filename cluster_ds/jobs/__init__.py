"""The worker process: from its command line to finished jobs."""
