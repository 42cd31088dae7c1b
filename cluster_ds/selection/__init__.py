"""Turns a pool of tokenised rows into a `Plan`. Start reading at select.py."""
