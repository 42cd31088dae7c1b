"""A pass over points that are too many to hold needs memory for only a few blocks."""

import subprocess
import sys

MEASURE = """
import resource, numpy as np, torch
from cluster_ds.distributed.cpu_setup import tune_cpu
from cluster_ds.selection.kmeans.points import Points

tune_cpu(1)
points = Points.of(np.zeros((200_000, 1024), np.float32), torch.device("cpu"))
clusters = torch.arange(len(points)) % 2
centres = points.sums(clusters, 2) + torch.tensor([[1], [2]])
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
distances = points.distances(centres, clusters)
grown = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
print(grown // 1024, distances.equal(32.0 * (1 + clusters.double())))
"""


def test_the_distances_do_not_fragment_the_heap():
    printed = subprocess.check_output([sys.executable, "-c", MEASURE], text=True)
    megabytes, is_right = printed.split()[-2:]

    assert is_right == "True"
    assert int(megabytes) < 200  # the points take 800
