"""The process group, ZeRO helpers, and the handling of signals and failed workers."""
