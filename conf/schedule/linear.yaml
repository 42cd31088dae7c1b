# Warm up, then fall linearly to zero.
name: linear
