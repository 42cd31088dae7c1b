"""`cluster-ds doctor`, which checks the machine and plans a job's memory."""
