"""Splits the usable rows into the pool and the held-out rows, in the shares of `data.weights`."""

from fractions import Fraction

import numpy as np

from cluster_ds.config import DataConfig
from cluster_ds.config.fields import as_list
from cluster_ds.data.read_report import ReadReport
from cluster_ds.errors import UserError
from cluster_ds.random_streams import mix64


def split_rows(
    report: ReadReport, settings: DataConfig, holdout: float, contents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns masks of the usable rows: those in the pool, and those held out.

    `contents` are their hashes. With `data.weights`, the rest of a source that has more rows than
    its share is in neither.
    """
    n_rows, seed = report.counts.usable, settings.holdout_seed
    draws = None
    if settings.holdout_by == "position":
        order = np.random.default_rng(seed).permutation(n_rows)
    else:
        draws = _draws(contents, seed, 0)
        order = np.argsort(_draws(contents, seed, 1)) if settings.weights else np.arange(n_rows)
    used, held = np.zeros(n_rows, dtype=bool), np.zeros(n_rows, dtype=bool)
    for rows in _draw_shares(order, report, settings) if settings.weights else [order]:
        used[rows] = True
        if not (holdout and len(rows)):
            continue
        # Any share above 0 takes at least one row, but never all.
        if draws is None:
            held[rows[: min(max(1, round(holdout * len(rows))), len(rows) - 1)]] = True
        else:
            own = draws[rows]
            held[rows] = ((own < holdout) | (own == own.min())) & (own < own.max())
    return used & ~held, held


def _draws(contents: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """Returns a number from 0 to 1 for each row. Runs rely on it, so it must never change."""
    key = mix64(np.array([2 * seed + stream], np.uint64))
    return (mix64(contents ^ key) >> np.uint64(11)) / 2**53


def describe_mix(report: ReadReport, settings: DataConfig, used: np.ndarray) -> list[str]:
    """Says how many rows `data.weights` takes from each path. `used` is a mask of usable rows."""
    paths, entries = as_list(settings.path), _entries(report)
    sizes, taken = (np.bincount(e, minlength=len(paths)) for e in (entries, entries[used]))
    return [
        f"data.weights takes {count:,} of the {size:,} usable rows of {path} "
        f"({count / taken.sum():.1%} of the mix)."
        for path, size, count in zip(paths, sizes, taken, strict=False)
    ]


def _entries(report: ReadReport) -> np.ndarray:
    """For each usable row, the index of its path in `data.path`."""
    entries, counts = ([source[key] for source in report.sources] for key in ("entry", "usable"))
    return np.repeat(np.array(entries, dtype=np.int64), counts)


def _draw_shares(order: np.ndarray, report: ReadReport, settings: DataConfig) -> list[np.ndarray]:
    """Takes as many rows from each path as the scarcest allows, since no row is repeated."""
    assert settings.weights
    paths, entries = as_list(settings.path) or ["the built-in data"], _entries(report)[order]
    if len(paths) != len(settings.weights):
        raise UserError(
            f"data.weights has {len(settings.weights)} shares, but data.path lists {len(paths)}. "
            "Give one share for each."
        )
    rows = [order[entries == entry] for entry in range(len(paths))]
    weights = [Fraction(str(weight)) for weight in settings.weights]
    for path, own, weight in zip(paths, rows, weights, strict=True):
        if weight and not len(own):
            fix = "Raise data.max_rows, or set" if settings.max_rows else "Check it, or set"
            raise UserError(
                f"{path} has a share in data.weights, but no usable row. {fix} it to 0."
            )
    scale = min(len(own) / weight for own, weight in zip(rows, weights, strict=True) if weight)
    counts = (max(1, round(scale * weight)) if weight else 0 for weight in weights)
    return [own[:count] for own, count in zip(rows, counts, strict=True)]
