"""Interprets a row's columns as a conversation, as plain text, or as token ids."""
