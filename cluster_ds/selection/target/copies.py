"""Finds the rows that only repeat another."""

import numpy as np

from cluster_ds.data.examples import Examples
from cluster_ds.data.prompt_tokens import TemplateTokens
from cluster_ds.random_streams import CANDIDATES
from cluster_ds.selection.candidates import near_duplicates


def find_copies(examples: Examples, template: TemplateTokens, seed: int) -> np.ndarray:
    order = np.random.default_rng([seed, CANDIDATES]).permutation(len(examples))
    return near_duplicates(examples.take(order))[np.argsort(order)]
