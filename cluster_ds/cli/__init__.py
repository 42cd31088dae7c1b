"""The `cluster-ds` process: it parses the command, then runs it or starts the workers."""

from cluster_ds.cli.commands import main

__all__ = ["main"]
