"""Reads the user's data and turns its rows into tokenised examples."""
