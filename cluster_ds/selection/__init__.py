"""From tokenised rows to a `Plan`. Start reading at select.py."""
