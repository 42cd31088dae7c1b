"""From a plan to tuned weights."""
