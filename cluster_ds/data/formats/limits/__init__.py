"""Finds a row that is past the limits in each format, before the row is held in memory."""
