"""Faster CPU versions of matmul, attention and dropout. A GPU job does not use them."""
