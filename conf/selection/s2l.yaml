# S2L: an even draw from clusters of the loss trajectories of selection.proxy_model.
method: s2l
