# CluSTER: an equal share of every cluster, weighted back to the data's distribution.
method: cluster
