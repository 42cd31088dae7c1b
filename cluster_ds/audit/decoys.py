"""Tells faulty rows from sound ones by decoys: the data's own rows, given the fault on purpose.

The real rows are taken to be a mix of sound rows and of rows like the decoys. The fit finds that
share, so clean data gets few findings even where sound rows and decoys overlap.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from sklearn.metrics import roc_auc_score

MIN_ROWS, FITTED_ROWS = 50, 8192
_MIN_AUC = 0.8  # faulty rows lower it too, by half their share
SAFE = 0.85  # the probability of a fault from which `auto` drops a row


@dataclass(frozen=True)
class DecoyFit:
    share: float  # of the real rows that have the fault
    weights: np.ndarray  # with `bias`, they give a row's log-odds of being sound or a decoy
    bias: float
    can_judge: bool

    @classmethod
    def of(cls, real: np.ndarray, decoys: np.ndarray) -> "DecoyFit":
        """Takes [rows, signals] for each. A higher signal speaks for a sound row."""
        scale = np.concatenate([real, decoys]).std(0).clip(1e-6)

        def loss(values: np.ndarray) -> float:
            share, weights = expit(values[0]), values[2:] / scale
            for_real, for_decoys = (
                np.logaddexp(np.log(share), np.log1p(-share) + signals @ weights + values[1])
                for signals in (real, decoys)
            )
            return -log_expit(for_real).mean() - log_expit(-for_decoys).mean()

        bounds = [(-7, -0.5), (-50, 50), *[(0, 30)] * len(scale)]
        values = minimize(loss, [-3, 0, *np.ones(len(scale))], bounds=bounds).x
        weights = values[2:] / scale
        is_real = np.repeat([True, False], [len(real), len(decoys)])
        auc = roc_auc_score(is_real, np.concatenate([real, decoys]) @ weights)
        return cls(float(expit(values[0])), weights, values[1], auc >= _MIN_AUC)

    def faulty(self, signals: np.ndarray) -> np.ndarray:
        """Returns each row's probability of having the fault."""
        prior = np.log(self.share / (1 - self.share))
        return expit(prior - signals @ self.weights - self.bias)
