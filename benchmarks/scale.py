"""Times each phase of a job at two pool sizes, except the model's forward and backward passes.

The rows are random pairs of one file's prompts and responses. Synthetic embeddings replace the
forward pass. They are written to the real cache and read back memory-mapped.
"""

import argparse
import json
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks.support import harness
from benchmarks.support.synthetic import embedding_blocks
from cluster_ds.config import Config, with_overrides
from cluster_ds.distributed.cpu_setup import peak_resident_bytes
from cluster_ds.distributed.workers import Workers

BUDGET, BATCH, WORKERS = 0.3, 512, 8


def write_rows(source: Path, count: int, path: Path) -> None:
    rows, generator = json.loads(source.read_bytes()), random.Random(0)
    rows = [row for row in rows if row["output"].strip()]
    with path.open("w") as file:
        for number in range(count):
            prompt_row, response_row = generator.choices(rows, k=2)
            row = {**prompt_row, "output": response_row["output"]}
            print(json.dumps({**row, "instruction": f"{number}. {row['instruction']}"}), file=file)


def phases(folder: Path, width: int, ks: list[int]) -> tuple[float, dict[str, float]]:
    from cluster_ds.data.loading import load_data
    from cluster_ds.data.source_rows import SourceRows
    from cluster_ds.models.hub import load_tokenizer
    from cluster_ds.reporting.plan_summary import summarize_plan
    from cluster_ds.reporting.report_html.command import try_report
    from cluster_ds.run_dir.folder import RunFolder
    from cluster_ds.run_dir.json_files import PLAN_SUMMARY, write_run_json
    from cluster_ds.run_dir.run import Run
    from cluster_ds.run_dir.subset import write_subset
    from cluster_ds.run_summary import RunSummary
    from cluster_ds.selection.clustering import size_bounds
    from cluster_ds.selection.kmeans.bounded import bounded_kmeans
    from cluster_ds.selection.methods.cluster import plan_from_clusters
    from cluster_ds.selection.plan_files import save_plan
    from cluster_ds.selection.ranking import Ranking
    from cluster_ds.selection.row_cache import RowCache
    from cluster_ds.training.sampler import ClusterBalancedSampler
    from cluster_ds.training.step_dataset import StepDataset

    seconds: dict[str, float] = {}

    @contextmanager
    def timed(name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        seconds[name] = time.perf_counter() - start
        harness.note(f"{name}: {seconds[name]:.1f} s, {peak_resident_bytes() / 1e9:.1f} GB so far")

    settings = {"data.path": str(folder / "rows.jsonl"), "data.holdout": 0}
    settings |= {"cache_dir": str(folder / "cache"), "selection.budget": BUDGET}
    config, run = with_overrides(Config(), settings), RunFolder(folder / "run")
    tokenizer = load_tokenizer(config.model)
    with timed("reading"):
        assert sum(1 for _ in SourceRows(config.data).records())
    with timed("reading and tokenising"):
        load_data(config, tokenizer, Workers())
    with timed("opening and hashing the tokens"):
        data = load_data(config, tokenizer, Workers())
        assert data.pool.content_hash

    n_rows = len(data.pool)
    cache = RowCache(folder / "cache", "synthetic", n_rows)
    for block in embedding_blocks(n_rows, width):
        cache.append(block)
    with timed("checking the cached embeddings"):
        embeddings = RowCache(folder / "cache", "synthetic", n_rows).peek()
    for k in ks:
        bounds = size_bounds(config.selection, data.pool.lengths, k)
        restarts = config.selection.restarts
        with timed(f"clustering, K = {k}"):
            clustering = bounded_kmeans(embeddings, k, *bounds, restarts, 0, harness.device())
    with timed("planning, and saving the plan"):
        ranking = Ranking.by(-clustering.distances)
        plan = plan_from_clusters(clustering, ranking, data.pool, config.selection)
        save_plan(plan, data, run.selection)
    with timed("writing the subset"):
        write_subset(plan, config.data, run.subset)
    with timed("sampling, placing and packing an epoch"):
        steps = StepDataset(data.pool, plan, Workers(0, WORKERS), "balanced", 2048, lockstep=True)
        drawn = [steps[draw].examples for draw in ClusterBalancedSampler(plan, BATCH, 1, None, 0)]

    # The report reads metrics.jsonl, so write one of the right size with made-up losses.
    with (run.path / "metrics.jsonl").open("w") as file:
        for number, examples in enumerate(drawn, 1):
            step = {"step": number, "loss": 1, "lr": 1, "grad_norm": 1, "cluster_losses": [1] * k}
            print(json.dumps({**step, "rows": examples.rows.tolist()}), file=file)
    summary = RunSummary(steps=len(drawn), eval_loss_before=1, eval_loss=1)
    with timed("the report"):
        plan_summary = summarize_plan(plan, data, tokenizer, config, embeddings)
        write_run_json(run.path, PLAN_SUMMARY, plan_summary)
        assert try_report([Run(run, config, summary)], run.path)
    return 0, seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="a JSON list of Alpaca rows, such as Code Alpaca")
    parser.add_argument("--rows", type=int, nargs=2, default=[100_000, 1_000_000])
    parser.add_argument("--width", type=int, default=1024)
    parser.add_argument("--k", type=int, nargs="+", default=[8, 64])
    arguments = parser.parse_args()

    runs = []
    for rows in arguments.rows:
        with harness.scratch() as folder:
            write_rows(arguments.data, rows, folder / "rows.jsonl")
            runs.append(harness.measure(phases, folder, arguments.width, arguments.k))
    harness.print_growth(arguments.rows, *runs)


if __name__ == "__main__":
    main()
