"""Numbers that follow the job's seed, as in `default_rng([seed, EPOCH_ORDER])`.

Each keeps one use of the seed independent of the others. Changing a number changes every run's
result.
"""

import numpy as np

EPOCH_ORDER = 1
LESS_TARGET = 2
LESS_PROJECTION = 3
LESS_WARM_UP = 4
GRADIENT_SKETCH = 5
DRY_RUN_SAMPLE = 5
CANDIDATES = 6
ANALYSIS_SAMPLES = 6
ANALYSIS = 7
RANKING_BLOCKS = 8
TIES = 9


def mix64(keys: np.ndarray) -> np.ndarray:
    """Hashes uint64 keys by two multiply-xorshift rounds, so every bit depends on the whole key."""
    for _ in range(2):
        keys = (keys + 1) * np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
        keys ^= keys >> 32
    return keys
