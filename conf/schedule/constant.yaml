# Warm up, then hold optimizer.lr.
name: constant
