"""Ending a job well: after a signal, an error on any worker, or the death of one."""
