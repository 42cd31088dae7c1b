"""Numbers that follow the job's seed, as in `default_rng([seed, EPOCH_ORDER])`.

Each keeps one use of the seed independent of the others. Changing a number changes every run's
result.
"""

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
