"""Workloads, peers and reporting that the benchmark scripts share."""
