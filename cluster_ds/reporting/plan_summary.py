"""The plan summary: a cluster map, each cluster's words and example rows, and bias warnings.

It is built from samples of the rows and stored with the run, so a report does not need the data.
The warnings name ways in which the kept rows differ from the pool, because a method that looks for
outliers also finds junk.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import CountVectorizer

from cluster_ds.audit.wording import degeneracy
from cluster_ds.config import Config, SelectionConfig
from cluster_ds.console import printable
from cluster_ds.data.decoded_rows import DecodedRows
from cluster_ds.data.loading import Data
from cluster_ds.data.origins import label_codes
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.reporting.quoting import quote
from cluster_ds.reporting.target_summary import part_summaries, target_warnings
from cluster_ds.run_summary import LARGE_SHARE
from cluster_ds.selection.groups.erased import ErasedGroup, erased_groups
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.methods.balanced import group_names
from cluster_ds.selection.ngrams import Embeddings
from cluster_ds.selection.plan import Epochs, Plan
from cluster_ds.selection.ranking import first_of_each

_MAP_ROWS = 2500  # about this many points are drawn on the cluster map
_EXAMPLES, _CLUSTERS_WITH_EXAMPLES = 2, 64  # a cluster shows 2 typical, 2 kept and 2 dropped rows
_HOVER_BYTES, _EXAMPLE_BYTES = 280, 400  # for a whole row, and for each turn of an example
_HOVER_TURNS, _EXAMPLE_TURNS = 4, 8

# Distinctive words: the rows to sample, the most words for a cluster, and their lowest z-score.
_WORD_ROWS, _WORDS, _MIN_Z = 4000, 8, 2.0

# Bias warnings: the rows to sample, the fewest kept rows to judge, and the most categories to name.
_SAMPLE_ROWS, _MIN_ROWS, _CATEGORIES_NAMED = 2000, 8, 3
_EXPECTED_ROWS = 4  # a label without a kept row is named if a random draw would have this many
_LENGTH_RATIO = 1.6  # warn if the median response lengths differ by this factor
# The most erased groups to name, and the rows to show of each.
_GROUPS_NAMED, _ROWS_SHOWN = 3, 3

Doubt = tuple[str, str]  # a mark for a table, which quotes no row, and a sentence


def summarize_plan(
    plan: Plan, data: Data, tokenizer: Tokenizer, config: Config, embeddings: Embeddings | None
) -> dict[str, Any]:
    """Returns the plan summary. It covers only the plan's candidates, as `embeddings` does."""
    about_target = list(target_warnings(plan, config))
    if not (candidates := plan.candidates).all():
        plan, data = plan.take(candidates), data.with_pool(candidates)
    texts = DecodedRows(data.pool, tokenizer, Template(config.data, tokenizer.backend))
    # Every sample takes the rows with the lowest keys, so samples overlap and few rows are decoded.
    random_keys = np.random.default_rng(0).random(len(plan.rows))
    first_epoch = plan.kept
    if plan.resample:  # from here on, a row is kept if any epoch has it
        plan = replace(plan, selected=_trained_rows(plan, config))
    clusters = _cluster_summaries(plan, data, texts, random_keys)
    for entry, kept in zip(clusters, first_epoch.tolist(), strict=True):
        entry["kept"] = kept
    for entry, name in zip(
        clusters, group_names(plan, data.origins, config.selection), strict=False
    ):
        entry["name"] = truncate_text(name or "(none)", 80)
    doubts = [
        *(
            ("kinds of rows erased", text)
            for text in _erasure_warnings(plan, texts, random_keys, config)
        ),
        *bias_warnings(plan, data, texts, random_keys),
    ]
    summary = {
        "map": _cluster_map(plan, texts, random_keys, embeddings, config.selection.standardize),
        "clusters": clusters,
        "warnings": [*about_target, *(text for _, text in doubts)],
        "marks": list(dict.fromkeys(mark for mark, _ in doubts)),
    }
    if plan.target_parts:
        show = partial(_example, plan, texts)
        summary["target_parts"] = part_summaries(plan, data.pool.lengths, show)
    return summary


def bias_warnings(
    plan: Plan, data: Data, texts: DecodedRows, random_keys: np.ndarray
) -> list[Doubt]:
    """Returns each way in which the kept rows differ markedly from the pool."""
    order = np.argsort(random_keys)
    pool, kept = order[:_SAMPLE_ROWS], order[plan.selected[order]][:_SAMPLE_ROWS]
    if len(kept) < _MIN_ROWS:
        return []
    # Other proportions than the pool's are the purpose of these plans.
    if plan.target_parts or (plan.interleaved and plan.k > 1):
        return list(_flaw_warnings(data, texts, pool, kept))
    return [
        *_length_warnings(texts, pool, kept),
        *_flaw_warnings(data, texts, pool, kept),
        *_underrepresentation_warnings(plan, data),
    ]


def distinctive_words(texts: list[str], clusters: np.ndarray, k: int) -> list[list[str]]:
    """Returns, for each cluster, the words that occur in far more of its rows than by chance."""
    vectorizer = CountVectorizer(
        binary=True, stop_words="english", token_pattern=r"\b[^\W\d]\w{1,23}\b", max_features=20_000
    )
    try:
        counts = vectorizer.fit_transform(texts)
    except ValueError:  # there are no words
        return [[] for _ in range(k)]
    names, everywhere = vectorizer.get_feature_names_out(), np.ravel(counts.sum(0))
    share, found = everywhere / len(texts), []
    for cluster in range(k):
        inside, size = np.ravel(counts[clusters == cluster].sum(0)), (clusters == cluster).sum()
        # The standard deviation of a word's count in a random draw of `size` rows.
        deviation = np.sqrt(size * share * (1 - share) * (1 - size / len(texts))) + 1e-9
        z = np.where(inside > 2, (inside - size * share) / deviation, 0)
        found.append([names[n] for n in np.argsort(-z, kind="stable")[:_WORDS] if z[n] > _MIN_Z])
    return found


def truncate_text(text: str, limit: int) -> str:
    """Cuts `text` to `limit` bytes, which bounds the size of a report.

    A character that HTML escapes counts as three bytes.
    """
    text, size = printable(text[: limit + 1]), 0
    for end, character in enumerate(text):
        size += 3 if character in "<>&'\"" else len(character.encode())
        if size > limit:
            return text[:end] + "…"
    return text


def _cluster_map(
    plan: Plan,
    texts: DecodedRows,
    random_keys: np.ndarray,
    embeddings: Embeddings | None,
    standardize: bool,
) -> dict[str, Any]:
    """Returns a sample of rows as 2D points, by PCA of the embeddings or by length and score."""
    counts = np.ceil(plan.sizes * min(1, _MAP_ROWS / len(random_keys)))
    shown = np.flatnonzero(first_of_each(plan.clusters, random_keys, counts))
    response_tokens = texts.examples.take(shown).trained_counts
    if embeddings is not None and min(len(shown), embeddings.shape[1]) > 2:
        points = Points.of(embeddings[shown], torch.device("cpu"), standardize).to_tensor().numpy()
        x, y = PCA(2, svd_solver="randomized", random_state=0).fit_transform(points).T
        axes = ["first principal component of the embeddings", "second component"]
    elif "score" in plan.details:
        x, y, axes = response_tokens, plan.details["score"][shown], ["response tokens", "score"]
    else:
        x, y = texts.examples.lengths[shown] - response_tokens, response_tokens
        axes = ["prompt tokens", "response tokens"]
    return {
        "axes": axes,
        **{name: [float(f"{v:.4g}") for v in values] for name, values in (("x", x), ("y", y))},
        "row": plan.rows[shown].tolist(),
        "cluster": plan.clusters[shown].tolist(),
        "kept": plan.selected[shown].tolist(),
        "text": [_hover_text(texts[n][:_HOVER_TURNS]) for n in shown],
    }


def _hover_text(turns: list[str]) -> list[str]:
    return [truncate_text(turn, _HOVER_BYTES // len(turns)) for turn in turns]


def _cluster_summaries(
    plan: Plan, data: Data, texts: DecodedRows, random_keys: np.ndarray
) -> list[dict[str, Any]]:
    sampled = np.flatnonzero(
        first_of_each(plan.clusters, random_keys, max(10, _WORD_ROWS // plan.k))
    )
    words = distinctive_words([" ".join(texts[n]) for n in sampled], plan.clusters[sampled], plan.k)
    members = np.split(np.argsort(plan.clusters, kind="stable"), plan.sizes.cumsum()[:-1])

    def examples(rows: np.ndarray, priority: np.ndarray) -> list[dict[str, Any]]:
        first = rows[np.argsort(priority[rows], kind="stable")[:_EXAMPLES]]
        return [_example(plan, texts, n) for n in first]

    clusters = []
    for cluster, rows in enumerate(members):
        kept, lengths = rows[plan.selected[rows]], data.pool.lengths
        entry = {
            "cluster": cluster,
            "rows": len(rows),
            "kept": len(kept),
            "weight": float(plan.weights[cluster]),
            "mean_tokens": float(lengths[rows].mean()),
            "mean_kept_tokens": float(lengths[kept].mean()),
            "token_quartiles": np.percentile(lengths[rows], [25, 50, 75]).tolist(),
            "words": words[cluster],
        }
        if cluster < _CLUSTERS_WITH_EXAMPLES and not plan.target_parts:
            entry["examples"] = {
                "typical": examples(rows, plan.distances) if plan.k > 1 else [],
                "kept": examples(kept, random_keys),
                "dropped": examples(rows[~plan.selected[rows]], random_keys),
            }
        clusters.append(entry)
    return clusters


def _example(plan: Plan, texts: DecodedRows, index: int) -> dict[str, Any]:
    return {
        "row": int(plan.rows[index]),
        "text": [truncate_text(turn, _EXAMPLE_BYTES) for turn in texts[index][:_EXAMPLE_TURNS]],
        "more_turns": len(texts[index][_EXAMPLE_TURNS:]),
    }


def _length_warnings(texts: DecodedRows, pool: np.ndarray, kept: np.ndarray) -> Iterator[Doubt]:
    in_pool, in_kept = (
        np.median(texts.examples.take(rows).trained_counts) for rows in (pool, kept)
    )
    if not 1 / _LENGTH_RATIO < in_kept / in_pool < _LENGTH_RATIO:
        size = "shorter" if in_kept < in_pool else "longer"
        text = (
            f"The kept responses are much {size} than the data's: a median of {in_kept:g} tokens, "
            f"against {in_pool:g}. The model's may be too."
        )
        yield f"{size} responses", text


def _flaw_warnings(
    data: Data, texts: DecodedRows, pool: np.ndarray, kept: np.ndarray
) -> Iterator[Doubt]:
    cut_at = data.pool.longest_sequence if data.report.counts.truncated else None
    flaws = {
        "are cut off at data.max_length": (
            lambda n: any(len(part.input_ids) == cut_at for part in data.pool[n].sequences)
        ),
        "look malformed (no letters or digits, a placeholder, a loop, or broken characters)": (
            lambda n: bool(degeneracy("\n".join(texts[n][1::2])))
        ),
    }
    for description, has_flaw in flaws.items():
        in_pool, in_kept = (np.mean(list(map(has_flaw, rows))) for rows in (pool, kept))
        if in_kept > 0.5 or in_kept > max(2 * in_pool, in_pool + 0.1):
            text = f"{in_kept:.0%} of the kept rows {description}, and {in_pool:.0%} of the data's."
            yield "flawed rows kept", text


def _underrepresentation_warnings(plan: Plan, data: Data) -> Iterator[Doubt]:
    """Warns of each category or source that has under half its share of the pool in training.

    The share in training is a share of the gradient, so it includes the cluster weights.
    """
    row_weights = plan.selected * (plan.weights / plan.kept)[plan.clusters]
    for column in ("category", "source"):
        codes, names = label_codes(data.origins[column])
        in_pool = np.bincount(codes) / len(codes)
        trained = np.bincount(codes, row_weights) / row_weights.sum()
        noise = 3 * np.sqrt(in_pool * (1 - in_pool) / plan.kept.sum())
        is_rare = (trained < in_pool / 2) & (in_pool - trained > noise)
        is_rare |= (trained == 0) & (in_pool * plan.kept.sum() >= _EXPECTED_ROWS)
        is_rare &= in_pool >= LARGE_SHARE
        for code in sorted(np.flatnonzero(is_rare), key=lambda c: -in_pool[c])[:_CATEGORIES_NAMED]:
            name = truncate_text(names[code] or "(none)", 80)
            shares = f"{in_pool[code]:.0%} of the data, but only {trained[code]:.0%} of training"
            yield f"a {column} neglected", f"The {column} {name} is {shares}."


def _erasure_warnings(
    plan: Plan, texts: DecodedRows, random_keys: np.ndarray, config: Config
) -> Iterator[str]:
    """Warns of the groups of rows that training hardly sees, and shows a few rows of each."""
    settings = config.selection
    if "pick" in settings.traits.own_keys:
        can_erase = settings.pick != "random"
    else:  # selecting for a target is meant to leave the other tasks out
        can_erase = settings.traits.runs_model and not settings.target_path
    if not can_erase:
        return
    groups = erased_groups(texts.examples, plan.clusters, plan.selected)
    if not groups:
        return
    lines = ["Selection nearly erases some kinds of rows, so the model may not learn them."]
    for group in groups[:_GROUPS_NAMED]:
        lines.append(_describe_group(group))
        for n in group.lost[np.argsort(random_keys[group.lost])[:_ROWS_SHOWN]]:
            lines.append(f"  {quote(texts[n][0])} → {quote(texts[n][1])}")
    instead = " instead of selection.plan" if settings.plan else ""
    yield "\n".join([*lines, f"To keep their share, set {_fair_selection(settings)}{instead}."])


def _trained_rows(plan: Plan, config: Config) -> np.ndarray:
    """Returns a mask of the rows that any epoch takes."""
    train, trained = config.train, plan.selected.copy()
    by_steps = math.ceil((train.max_steps or 0) * train.global_batch / plan.rows_per_epoch)
    epochs = min(filter(None, (train.epochs, by_steps)), default=1)
    for clusters in itertools.islice(Epochs(plan), math.ceil(epochs)):
        trained[np.concatenate(clusters)] = True
    return trained


def _describe_group(group: ErasedGroup) -> str:
    about, kind = "about " if group.is_estimate else "", "similar rows"
    if group.responses == 1:
        kind = "rows with one response"
    elif group.responses:
        kind = f"rows that hold {group.responses:,} of the responses"
    return (
        f"Of {about}{group.rows:,} {kind}, it keeps {about}{group.kept:,}, where a random pick "
        f"would keep about {group.expected:,}. Among those left out:"
    )


def _fair_selection(settings: SelectionConfig) -> str:
    """Returns the keys with which a job keeps every kind of row."""
    if "pick" not in settings.traits.own_keys:
        return "selection=random"
    if settings.pick == "matched" and (settings.standardize or settings.embedding == "tokens"):
        return "selection.pick=random"
    return "selection.pick=matched selection.standardize=true"
