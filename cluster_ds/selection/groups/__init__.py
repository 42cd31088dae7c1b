"""Finds the tasks that a pool mixes, for `selection=balanced`, without a forward pass."""
