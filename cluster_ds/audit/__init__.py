"""Finds rows that would teach the wrong thing, from their text alone."""
