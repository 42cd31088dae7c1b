"""Reads the DeepSpeed JSON file that `zero.config` names."""
