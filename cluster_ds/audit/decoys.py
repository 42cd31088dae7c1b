"""Tells faulty rows from sound ones by decoys: the data's own rows, given the fault on purpose.

The real rows are taken to be a mix of sound rows and of rows like the decoys. That share is
estimated too, so clean data gets few findings even where sound rows and decoys overlap.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit
from sklearn.metrics import roc_auc_score

MIN_ROWS, FITTED_ROWS = 50, 8192
# If this share of the answers has so few words, then many sound ones look like decoys.
OFTEN, FEW_WORDS = 0.2, 4
_MIN_AUC = 0.8  # faulty rows lower it too, by half their share
_FIRST_SHARE, _LOWER = 0.02, 0.7
_LEAST_SHARE = 0.005  # so that a few clear faults are flagged in data that is otherwise clean
_FLAG, _SAFE = 0.2, 0.9  # probabilities of the fault
_FLAGS_PER_FAULT = 4
_CLEAREST = 0.01  # the share of the rows that a check flags in data that seems sound


@dataclass(frozen=True)
class DecoyFit:
    share: float  # of the real rows that have the fault
    weights: np.ndarray  # with `bias`, they give a row's log-odds of being sound or a decoy
    bias: float
    can_judge: bool
    flag_above: float = _FLAG
    safe_above: float = _SAFE

    @classmethod
    def of(
        cls, real: np.ndarray, decoys: np.ndarray, usual_share: float, least_share: float = 0
    ) -> "DecoyFit":
        """Takes [rows, signals] for each. A higher signal speaks for a sound row.

        In sound data, up to `usual_share` of the rows look like the decoys. The less the fit finds
        beyond that, the fewer rows are flagged. Without any beyond it, none is safe to drop.
        """
        both = np.concatenate([real, decoys])
        scale, is_real = both.std(0).clip(1e-6), np.arange(len(both)) < len(real)

        def fit(share: float) -> np.ndarray:
            def loss(values: np.ndarray) -> float:
                sound = np.log1p(-share) + both @ (values[1:] / scale) + values[0]
                odds_of_real = np.logaddexp(np.log(share), sound)
                return -log_expit(np.where(is_real, odds_of_real, -odds_of_real)).mean()

            bounds = [(-50, 50), *[(0, 30)] * len(scale)]
            return minimize(loss, [0, *np.ones(len(scale))], bounds=bounds).x

        # Hardly a sound row scores among the lower decoys, so the real rows there give the share.
        scores = both @ (fit(_FIRST_SHARE)[1:] / scale)
        among_decoys = (scores[is_real] <= np.quantile(scores[~is_real], _LOWER)).mean()
        share = float(np.clip(max(among_decoys / _LOWER, least_share), _LEAST_SHARE, 0.4))
        values = fit(share)
        auc = roc_auc_score(is_real, scores)
        found = cls(share, values[1:] / scale, values[0], can_judge=auc >= _MIN_AUC)
        most = min(1, _CLEAREST + _FLAGS_PER_FAULT * max(0, share - usual_share))
        flag_above = np.clip(np.quantile(found.faulty(real), 1 - most), _FLAG, _SAFE)
        return replace(found, flag_above=flag_above, safe_above=_SAFE if share > usual_share else 1)

    def faulty(self, signals: np.ndarray) -> np.ndarray:
        """Returns each row's probability of having the fault."""
        prior = np.log(self.share / (1 - self.share))
        return expit(prior - signals @ self.weights - self.bias)
