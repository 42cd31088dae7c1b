"""Makes `python -m cluster_ds` run the `cluster-ds` command."""

from cluster_ds.cli.commands import main

main()
