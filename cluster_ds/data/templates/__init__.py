"""Renders a conversation as text, and marks the spans to train on."""
