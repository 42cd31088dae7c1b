"""The selection methods. Each is listed in `METHODS`, in config/choices.py."""
