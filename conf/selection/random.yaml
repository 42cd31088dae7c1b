# A uniform draw: selection.budget of the rows, or as many as CluSTER keeps at selection.r.
method: random
