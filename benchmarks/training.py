"""One epoch of training, against TRL's SFTTrainer at the best of its settings.

CluSTER selects half of the rows, in four weighted clusters. Both trainers then get those rows as
the same tokens, with the same batch, fused AdamW, clipping and dropout. Loading is not timed.
"""

import tempfile
import time
from typing import Any

from benchmarks import harness
from cluster_ds.config import Config
from cluster_ds.data.examples import Examples
from cluster_ds.selection.plan import Plan

TARGET = 1.4
BATCH = 16


def _rows_a_batch(rows: int, **settings: Any) -> dict[str, Any]:
    accumulation = {"gradient_accumulation_steps": BATCH // rows}
    return {"per_device_train_batch_size": rows, **accumulation, **settings}


def trl_settings(examples: Examples) -> dict[str, dict[str, Any]]:
    by_length = {"train_sampling_strategy": "group_by_length"}
    unpadded = {"padding_free": True, "max_length": None}
    # Four packs hold about as many tokens as a batch of rows, so the steps are as many.
    pack = max(int(examples.lengths.max()), round(examples.lengths.mean() * BATCH / 4))
    packing = {"packing": True, "max_length": pack, "gradient_accumulation_steps": 4}
    return {
        "single": _rows_a_batch(1),
        "grouped-4": _rows_a_batch(4, **by_length),
        "grouped-16": _rows_a_batch(16, **by_length),
        "unpadded-2": _rows_a_batch(2, **unpadded),
        "unpadded-4": _rows_a_batch(4, **unpadded),
        "unpadded-16": _rows_a_batch(16, **unpadded),
        "packing": _rows_a_batch(1, **packing),
    }


def select(config: Config, examples: Examples) -> tuple[float, Plan]:
    from cluster_ds import selection
    from cluster_ds.clock import Clock
    from cluster_ds.models.loading import load_model
    from cluster_ds.workers import Workers

    workers, clock = Workers(device=harness.device()), Clock()
    pool = selection.Pool(examples, load_model(config, workers), workers, clock)
    plan = selection.select(config, pool)
    return clock.seconds()["total"], plan


def ours(config: Config, examples: Examples, plan: Plan) -> tuple[float, None]:
    from cluster_ds.machine import require_toolchain
    from cluster_ds.models.loading import load_model
    from cluster_ds.training.loop import Trainer
    from cluster_ds.workers import join_workers

    require_toolchain()
    with (
        join_workers() as workers,
        Trainer(config, load_model(config, workers), plan, examples, workers) as trainer,
    ):
        start = time.perf_counter()
        trained = sum(step.tokens for step in trainer.steps())
        seconds = time.perf_counter() - start
    assert trained == examples.lengths[plan.selected].sum()
    return seconds, None


def trl(config: Config, examples: Examples, settings: dict[str, Any]) -> tuple[float, None]:
    import datasets
    from transformers import AutoModelForCausalLM, AutoTokenizer
    from trl import SFTConfig, SFTTrainer

    datasets.disable_progress_bars()
    rows = [{"input_ids": e.input_ids.tolist(), "labels": e.labels.tolist()} for e in examples]
    with tempfile.TemporaryDirectory() as folder:
        arguments = SFTConfig(
            output_dir=folder,
            num_train_epochs=1,
            learning_rate=config.optimizer.lr,
            optim="adamw_torch_fused",
            bf16=config.model.dtype == "bfloat16",
            use_cpu=harness.device().type == "cpu",
            gradient_checkpointing=False,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            **settings,
        )
        # Under bf16=True it keeps float32 weights and autocasts; ours keeps float32 masters.
        trainer = SFTTrainer(
            AutoModelForCausalLM.from_pretrained(config.model.name, dtype="float32"),
            arguments,
            train_dataset=datasets.Dataset.from_list(rows),
            processing_class=AutoTokenizer.from_pretrained(config.model.name),
        )
        return trainer.train().metrics["train_runtime"], None


def main() -> None:
    parser = harness.make_parser(__doc__, rows=96)
    parser.add_argument("--skip", nargs="+", default=[], help="TRL settings to leave out")
    arguments = parser.parse_args()
    config = harness.configure(arguments, 2 * arguments.rows)
    config.selection.budget, config.selection.k = 0.5, 4
    config.train.global_batch, config.train.epochs = BATCH, 1
    examples = harness.load_examples(config)
    plan = harness.measure(select, config, examples).result
    kept = examples.take(plan.selected)

    settings = {n: each for n, each in trl_settings(kept).items() if n not in arguments.skip}
    tried = {name: [harness.measure(trl, config, kept, each)] for name, each in settings.items()}
    best = min(tried, key=lambda name: tried[name][0].seconds)
    own = [harness.measure(ours, config, examples, plan)]
    for _ in range(arguments.repeats - 1):
        tried[best].append(harness.measure(trl, config, kept, settings[best]))
        own.append(harness.measure(ours, config, examples, plan))

    harness.print_table({"cluster_ds": own, **{f"TRL, {n}": m for n, m in tried.items()}}, kept)
    ratio = harness.median_seconds(tried[best]) / harness.median_seconds(own)
    print(f"\n{ratio:.2f} times as fast as TRL at its best, {best} (target {TARGET}).")


if __name__ == "__main__":
    main()
