"""Interprets a row's columns as a conversation or as plain text."""
