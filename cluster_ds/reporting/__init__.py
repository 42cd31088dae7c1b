"""Presents results: terminal tables, the plan summary and the HTML report."""
