"""The functions of the Python API that run a job inside their caller's process."""
