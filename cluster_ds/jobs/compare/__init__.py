"""`cluster-ds compare`: runs a job beside random rows and all rows, and says whether it paid."""
