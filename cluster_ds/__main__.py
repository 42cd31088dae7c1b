"""`python -m cluster_ds` is `cluster-ds`."""

from cluster_ds.cli.commands import main

main()
