# An equal random draw from each of CluSTER's clusters, without weights.
method: uniform
