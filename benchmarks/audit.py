"""Measures what the audit finds, what it costs, and what `data.drop=auto` does to a model.

python -m benchmarks.audit DATA --out audit --parts detection labels scale training

Tokens and trained results stay in `--out`. A rerun audits again, and trains only what has changed.
"""

import argparse
import itertools
import shutil
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

import numpy as np
import xxhash
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import precision_recall_fscore_support
from sklearn.model_selection import cross_val_predict

import cluster_ds
from benchmarks.support import harness
from benchmarks.support.audit_pools import TASKS, write_large_pool, write_pool
from benchmarks.support.harness import note, print_header, print_row
from benchmarks.support.planting import SHARES
from benchmarks.support.quality_trials import BATCH, LABEL_TOKENS, METHODS, MODEL, Ledger, Trial
from benchmarks.support.tasks import Row, records, write_rows
from benchmarks.support.workloads import Workload
from cluster_ds.audit.checks import audit_rows
from cluster_ds.audit.findings import Finding
from cluster_ds.config import ScoringConfig
from cluster_ds.evaluation.command import evaluate
from cluster_ds.models.hub import load_tokenizer

# The pool, the method, its share of the pool's tokens, and whether `data.drop=auto` is set.
CASES = [
    ("banking-planted", "all rows", 1, False),
    *(("banking-planted", method, 0.5, False) for method in ("random", "best")),
    *(("banking-planted", method, 0.5, True) for method in ("random", "best", "CluSTER")),
    ("banking-clean", "all rows", 1, False),
    ("banking-clean", "all rows", 1, True),
    ("hausa-real", "all rows", 1, False),
    ("hausa-real", "all rows", 1, True),
]
_PLANTED_COLUMNS = [
    *(f"{kind}: any kind, its own, auto" for kind in SHARES),
    "sound: flagged, auto",
]
_LABEL_KINDS = {"wrong_label", "conflict"}
_CLEANLAB_FEATURES = {
    "words": {"ngram_range": (1, 2)},
    "characters": {"analyzer": "char_wb", "ngram_range": (2, 4), "min_df": 2},
}
_CLEANLAB_CS = (1, 10, 100)


def workload(pool: Path, model: str) -> Workload:
    settings = {"model.name": model, "cache_dir": str(pool.parent / "cache")}
    settings |= {"data.path": str(pool / "train.jsonl"), "data.holdout": 0}
    if (held_out := pool / "validation.jsonl").exists():
        settings["data.eval_path"] = str(held_out)
    return Workload(pool.name, settings)


def audit(pool: Path, model: str) -> tuple[list[Row], float]:
    """Returns the rows with their findings, and the CPU seconds after tokenising.

    The pool's mistakes.jsonl lists the faults that their kind missed, and the sound rows flagged.
    """
    job = workload(pool, model)
    config, data = job.config(), job.data()
    tokenizer, start = load_tokenizer(config.model), time.process_time()
    findings = audit_rows(data, tokenizer, config.data).findings
    seconds = time.process_time() - start
    rows = with_findings(records(pool / "train.jsonl"), findings)
    mistakes = [
        {"row": number, **row}
        for number, row in enumerate(rows)
        if (row["fault"] not in row["kinds"] if row["fault"] else row["kinds"])
    ]
    write_rows(pool / "mistakes.jsonl", mistakes)
    return rows, seconds


def with_findings(rows: list[Row], findings: list[Finding]) -> list[Row]:
    """Gives each row `kinds`, which maps each kind that was found to its reason, and `dropped`."""
    rows = [{**row, "kinds": {}, "dropped": False} for row in rows]
    for finding in findings:
        rows[finding.row]["kinds"][finding.kind] = finding.reason
        rows[finding.row]["dropped"] |= finding.safe
    return rows


def is_flagged(row: Row) -> bool:
    """Copies are left aside, because the published data has some of its own."""
    return bool(row["kinds"].keys() - {"copy"})


def shares_found(rows: list[Row], fault: str) -> list[float]:
    """Returns the shares of a fault's rows that any kind finds, that its own does, and `auto`."""
    rows = [row for row in rows if row["fault"] == fault]
    return [
        fmean(is_flagged(row) or fault in row["kinds"] for row in rows),
        fmean(fault in row["kinds"] for row in rows),
        fmean(row["dropped"] for row in rows),
    ]


def planted_cells(rows: list[Row]) -> list[str]:
    shares = [*(shares_found(rows, kind) for kind in SHARES), shares_found(rows, "")[::2]]
    return list(map(percentages, shares))


def label_scores(rows: list[Row], flags: np.ndarray) -> list[float]:
    """Returns the precision, recall and F1 of `flags` on the wrong labels."""
    truth = [row["fault"] == "wrong_label" for row in rows]
    return precision_recall_fscore_support(truth, flags, average="binary", zero_division=0)[:3]


def cleanlab_flags(rows: list[Row], features: str, c: float) -> tuple[np.ndarray, float]:
    """Returns cleanlab's flags from five-fold logistic regression, and the CPU seconds."""
    from cleanlab.filter import find_label_issues

    start = time.process_time()
    classes = np.unique([row["output"] for row in rows], return_inverse=True)[1]
    vectorizer = TfidfVectorizer(sublinear_tf=True, **_CLEANLAB_FEATURES[features])
    prompts = vectorizer.fit_transform(row["instruction"] for row in rows)
    model = LogisticRegression(C=c, max_iter=400)
    probabilities = cross_val_predict(model, prompts, classes, cv=5, method="predict_proba")
    return find_label_issues(classes, probabilities, n_jobs=1), time.process_time() - start


def pools_of(arguments: argparse.Namespace, name: str) -> list[Path]:
    """Writes a pool for each seed of the planted faults, or the one that has none."""
    seeds = range(1 if name.endswith(("clean", "real")) else arguments.seeds)
    return [write_pool(arguments.data, name, arguments.out / "pools", seed) for seed in seeds]


def detection(arguments: argparse.Namespace) -> None:
    def audited(name: str) -> list[Row]:
        return [row for p in pools_of(arguments, name) for row in audit(p, arguments.model)[0]]

    print_header("planted", *_PLANTED_COLUMNS)
    for name in (f"{task}-{noise}" for noise in ("planted", "light") for task in TASKS):
        print_row(name, *planted_cells(audited(name)))

    print_header("clean", "flagged, auto, auto as copies alone", "findings")
    for task in *TASKS, "hausa":
        rows = audited(f"{task}-clean")
        copies = fmean(row["dropped"] and not is_flagged(row) for row in rows)
        kinds = Counter(kind for row in rows for kind in row["kinds"])
        print_row(task, percentages([*shares_found(rows, "")[::2], copies]), dict(kinds))


def labels(arguments: argparse.Namespace) -> None:
    """Scores the flags on wrong labels, beside cleanlab's with each of several classifiers."""
    print_header("pool", "flagged by", "precision, recall, F1", "CPU seconds", "ours / its")
    for name in "banking-labels", "hausa-real", "e2e-real":
        scores, seconds = defaultdict(list), Counter()
        for pool in (pools := pools_of(arguments, name)):
            rows, ours = audit(pool, arguments.model)
            flags = np.array([bool(row["kinds"].keys() & _LABEL_KINDS) for row in rows])
            dropped = flags & [row["dropped"] for row in rows]
            finders = {"the audit": (flags, ours), "auto": (dropped, ours)}
            if name != "e2e-real":  # free text has no classes
                for features, c in itertools.product(_CLEANLAB_FEATURES, _CLEANLAB_CS):
                    finders[f"cleanlab, {features}, C = {c}"] = cleanlab_flags(rows, features, c)
            for finder, (flagged, spent) in finders.items():
                scores[finder].append(label_scores(rows, flagged))
                seconds[finder] += spent / len(pools)
        for finder, spent in seconds.items():
            means = percentages(np.mean(scores[finder], axis=0))
            print_row(name, finder, means, f"{spent:.1f}", f"{seconds['the audit'] / spent:.2f}")


def percentages(shares: Iterable[float]) -> str:
    return ", ".join(f"{share:.1%}" for share in shares)


def scale(arguments: argparse.Namespace) -> None:
    """Runs the command on a full token cache. Its time includes the imports and the page."""
    print_header("rows", "seconds", "peak GB", *_PLANTED_COLUMNS)
    for count in arguments.rows:
        pool = arguments.out / "pools" / f"large-{count}"
        if not (pool / "validation.jsonl").exists():  # it is written last
            write_large_pool(arguments.data, count, pool)
        job = workload(pool, arguments.model)
        job.data()
        shutil.rmtree(pool.parent / "run", ignore_errors=True)
        del job.settings["cache_dir"]  # `run_command` sets the same one
        run = harness.run_command("audit", job.overrides(), pool.parent)
        lines = records(pool.parent / "run/audit.jsonl")
        findings = [Finding(line["row"], line["kind"], "", 0, line["safe"]) for line in lines]
        rows = with_findings(records(pool / "train.jsonl"), findings)
        print_row(f"{count:,}", f"{run.seconds:.0f}", f"{run.peak_gb:.1f}", *planted_cells(rows))


def exact_match(trial: Trial, drops: bool, pool: Path, ledger: Ledger) -> dict[str, Any]:
    """Trains and scores a trial, unless the ledger has it with the same rows and the same plan."""
    job, train = workload(pool, trial.model), pool / "train.jsonl"
    settings = {"seed": trial.seed, "optimizer.lr": trial.lr, "train.epochs": trial.epochs}
    settings |= {"train.global_batch": BATCH, "train.save_every": 0, "train.sample_answers": 0}
    if trial.share < 1:
        settings["selection.budget_tokens"] = round(trial.share * job.data().pool.lengths.sum())
    if drops:
        settings["data.drop"] = "auto"
    del job.settings["model.name"], job.settings["data.path"]  # both calls take them as arguments
    overrides = [*METHODS[trial.method], *job.overrides(settings), "wandb.mode=disabled"]
    plan = cluster_ds.select(train, trial.model, overrides=overrides)
    key = xxhash.xxh3_64_hexdigest(train.read_bytes() + plan.digest().encode())
    if (trial, key) not in ledger.results:
        with harness.scratch() as folder:
            run = cluster_ds.finetune(train, trial.model, output_dir=folder, overrides=overrides)
            scoring = ScoringConfig(run=str(folder), suite="answers", by_cluster=False)
            scoring.max_new_tokens, scoring.batch_size = LABEL_TOKENS, 64
            evaluate(scoring, {"data.eval_path": str(pool / "test.jsonl")})
            score = run.scores["answers"]["exact_match"]
        rows = records(train)
        kept = Counter(rows[row]["fault"] or "sound" for row in plan.kept_rows)
        ledger.add(trial, key, {"exact_match": score, "kept": kept})
        note(f"{trial}: exact match {score:.1%}")
    return ledger.results[trial, key]


def training(arguments: argparse.Namespace) -> None:
    ledger, lines = Ledger(arguments.out / "results.jsonl"), []
    for name, method, share, drops in (CASES[number] for number in arguments.cases):
        pool = write_pool(arguments.data, name, arguments.out / "pools")
        trial = Trial(name, method, share, arguments.lr, 0, arguments.model, arguments.epochs)
        trials = [replace(trial, seed=seed) for seed in range(arguments.seeds)]
        results = [exact_match(each, drops, pool, ledger) for each in trials]
        scores = [result["exact_match"] for result in results]
        spread = stdev(scores) if len(scores) > 1 else 0
        cells = f"{fmean(scores):.1%} ± {spread:.1%}", percentages(scores), dict(results[0]["kept"])
        lines.append((name, method, f"{share:.0%}", "auto" if drops else "", *cells))
    print_header("pool", "method", "tokens", "data.drop", "exact match", "by seed", "seed 0 kept")
    for line in lines:
        print_row(*line)


PARTS = {"detection": detection, "labels": labels, "scale": scale, "training": training}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="the folder of the public data")
    add("--out", type=lambda text: Path(text).resolve(), required=True)
    add("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    add("--model", default=MODEL)
    add("--seeds", type=int, default=3, help="of the planted faults, and of training")
    add("--rows", type=int, nargs="+", default=[100_000, 1_000_000], help="the sizes for scale")
    cases = range(len(CASES))
    add("--cases", type=int, nargs="+", choices=cases, default=cases, help="indices into CASES")
    add("--epochs", type=int, default=2)
    add("--lr", type=float, default=1e-4)
    arguments = parser.parse_args()

    arguments.out.mkdir(parents=True, exist_ok=True)
    for part in arguments.parts:
        PARTS[part](arguments)


if __name__ == "__main__":
    main()
