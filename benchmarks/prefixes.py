"""Times training and embedding on rows that share prefixes, and on rows that share nothing.

Training is compared with TRL at the fastest of the given settings, on the same tokens. The first
epoch allocates memory and is not timed.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from dataclasses import replace
from importlib.resources import files
from pathlib import Path
from timeit import timeit

import numpy as np

from benchmarks.scale import write_rows
from benchmarks.support import harness, tasks, trl_peer
from benchmarks.support.tasks import Row
from benchmarks.support.workloads import SMOLLM2, Workload
from cluster_ds.config import Config, with_overrides
from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.prefixes import Prefixes

BATCH = 16
_TOOL_CALLS = Path(__file__).parent.parent / "examples/tool_calls.jsonl"


def banking(data: Path) -> list[Row]:
    rows = tasks.read_task(data, "banking")
    intents = ", ".join(sorted({row["output"] for row in rows}))
    system = f"Name the intent of the customer's message. It is one of: {intents}."
    return [{**row, "system": system} for row in rows]


def pubmedqa(data: Path) -> list[Row]:
    """Asks four questions about each abstract. The columns of PubMedQA hold their answers."""
    rows = []
    for paper in tasks.records(data / "pubmedqa_labelled.json"):
        answers = {
            f"{paper['QUESTION']} Answer yes, no or maybe.": paper["final_decision"],
            "What do the authors conclude?": paper["LONG_ANSWER"],
            "Which question does this study ask?": paper["QUESTION"],
            "List its subject headings.": ", ".join(paper["MESHES"]),
        }
        abstract = " ".join(paper["CONTEXTS"])
        rows += [{"instruction": f"{abstract}\n\n{q}", "output": a} for q, a in answers.items()]
    return rows


# Each workload's rows, and how many batches of them make an epoch.
WORK: dict[str, tuple[Callable[[Path], list[Row]], int]] = {
    "banking": (banking, 1),
    "tools": (lambda data: tasks.records(_TOOL_CALLS), 1),
    "pubmedqa": (pubmedqa, 1),
    "code": (lambda data: tasks.read_task(data, "code"), 2),
}


def train(config: Config, examples: Examples) -> tuple[float, float]:
    """Returns the time of the epochs after the first, and the share of the tokens computed."""
    with harness.trainer_for(config, examples, harness.in_clusters(examples, 4)) as trainer:
        steps = trainer.steps()
        list(itertools.islice(steps, trainer.steps_per_epoch))
        start, timed = harness.now(), list(steps)
        seconds = harness.now() - start
    return seconds, sum(s.tokens_computed for s in timed) / sum(s.tokens for s in timed)


def embed(config: Config, examples: Examples) -> tuple[float, np.ndarray]:
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.loading import load_model
    from cluster_ds.models.packed.inference import InferenceRunner
    from cluster_ds.selection.embeddings import gradient_proxy

    workers = Workers(device=harness.device())
    model = load_model(config, workers)
    runner = InferenceRunner(model, model, workers, config.train.micro_batch_tokens)
    with model.first_layers(config.selection.embed_layers):
        runner.collect(gradient_proxy, examples.take(slice(3)), "Warming up")
        start = harness.now()
        embeddings = runner.collect(gradient_proxy, examples, "Embedding")
    return harness.now() - start, embeddings


def unshared(config: Config, pairs: int) -> tuple[float, list[float]]:
    """Times steps on random tokens with sharing on and off.

    Returns the share of a step that looking for prefixes takes, and each pair's ratio, whose noise
    may exceed that.
    """
    from cluster_ds.distributed.workers import join_workers

    ids = np.random.default_rng(0).integers(256, size=(BATCH, 32), dtype=np.int32)
    examples = Examples.of([Example(n, row, np.arange(32) >= 16) for n, row in enumerate(ids)])
    config = with_overrides(config, {"train.epochs": 1 + pairs})
    configs = config, with_overrides(config, {"train.share_prefixes": False})
    with join_workers() as workers:
        plan = harness.in_clusters(examples, 4)
        on, off = (harness.build_trainer(each, examples, plan, workers).steps() for each in configs)

        def time_step(steps: object) -> float:
            start = harness.now()  # a step's own time leaves out packing its rows
            next(steps)
            return harness.now() - start

        time_step(on)
        share = timeit(lambda: Prefixes.if_worthwhile(examples), number=100) / 100 / time_step(off)
        return share, harness.paired_ratios(lambda: time_step(on), lambda: time_step(off), pairs)


def find(data: Path, n_rows: int) -> tuple[float, dict[str, float]]:
    """Returns the CPU seconds of tokenising so many rows, and of finding the prefixes of all."""
    with harness.scratch() as folder:
        write_rows(data / tasks.FILES["code"][0], n_rows, folder / "rows.jsonl")
        settings = {"data.path": str(folder / "rows.jsonl"), "cache_dir": str(folder)}
        Workload("", settings).data({"data.max_rows": 100})  # leaves the imports out
        start = time.process_time()
        examples = Workload("", settings).data().usable
        tokenised = time.process_time()
        assert Prefixes.of(examples).total
        return 0, {"tokenising": tokenised - start, "finding": time.process_time() - tokenised}


def compare_training(workload: Workload, arguments: argparse.Namespace) -> None:
    examples = workload.data().pool
    for peft in arguments.peft:
        config = workload.config({"train.epochs": 2, "peft.method": peft})
        tried = {
            s: harness.measure(trl_peer.train, config, examples, s) for s in arguments.settings
        }
        ours = harness.measure(train, config, examples)
        harness.note(
            "; ".join(f"{s} {m.seconds:.1f} s, {m.peak_gb:.1f} GB" for s, m in tried.items())
        )
        setting, trl = min(tried.items(), key=lambda item: item[1].seconds)
        harness.print_row(
            *(workload.name, peft, f"{examples.lengths.mean():.0f}", f"{1 - ours.result:.0%}"),
            *(f"{len(examples) / each.seconds:.2f}" for each in (ours, trl)),
            *(setting, f"{trl.seconds / ours.seconds:.2f}"),
            *(f"{each.peak_gb:.1f}" for each in (ours, trl)),
        )


def compare_embedding(workload: Workload) -> None:
    examples = workload.data().pool
    shared, whole = (
        harness.measure(embed, workload.config({"train.share_prefixes": shares}), examples)
        for shares in (True, False)
    )
    harness.print_header("rows embedded", "seconds", "without sharing", "ratio", "largest distance")
    harness.print_row(
        *(len(examples), f"{shared.seconds:.1f}", f"{whole.seconds:.1f}"),
        f"{whole.seconds / shared.seconds:.1f}",
        f"{np.linalg.norm(shared.result - whole.result, axis=1).max():.0e}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    every = [*WORK, "embedding", "unshared", "finding"]
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("--model", default=SMOLLM2)
    parser.add_argument("--work", nargs="+", default=every, choices=every)
    parser.add_argument("--peft", nargs="+", default=["none", "lora"], choices=["none", "lora"])
    parser.add_argument("--settings", nargs="+", default=trl_peer.SETTINGS, help="TRL's to try")
    parser.add_argument("--pairs", type=int, default=12, help="of steps that share nothing")
    arguments = parser.parse_args()
    settings = {"model.name": arguments.model, "model.dtype": "float32", "data.holdout": 0}
    base = Workload("", {**settings, "train.global_batch": BATCH})

    with harness.scratch() as folder:

        def workload(name: str, n_rows: int) -> Workload:
            rows = tasks.write_rows(folder / "rows.jsonl", WORK[name][0](arguments.data)[:n_rows])
            own = {"data.path": str(rows), "cache_dir": str(folder)}
            if name == "tools":  # SmolLM2's own template shows no tools
                own["data.template"] = str(files("trl") / "chat_templates/qwen2_5.jinja")
            return replace(base, name=name, settings=base.settings | own)

        harness.print_header(
            *("rows", "peft", "tokens a row", "saved", "rows/s", "TRL's", "at", "times TRL's"),
            *("peak GB", "TRL's"),
        )
        for name in filter(WORK.__contains__, arguments.work):
            compare_training(workload(name, BATCH * WORK[name][1]), arguments)
        if "embedding" in arguments.work:
            compare_embedding(workload("banking", 3 * BATCH))
    if "finding" in arguments.work:
        sizes = [100_000, 1_000_000]
        harness.print_growth(sizes, *(harness.measure(find, arguments.data, n) for n in sizes))
    if "unshared" in arguments.work:
        measured = harness.measure(unshared, base.config(), arguments.pairs)
        harness.print_header("a step that shares nothing, over one with sharing off", "the search")
        harness.print_row(harness.mean_and_error(measured.result), f"{measured.seconds:.3%}")


if __name__ == "__main__":
    main()
