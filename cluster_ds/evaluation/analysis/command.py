"""Opens a run, analyses it, and adds the result to its folder, its report and its wandb run."""

import statistics
from pathlib import Path
from typing import Any

from cluster_ds.config import AnalyzeConfig, Config, assign
from cluster_ds.console import printable, quiet_libraries, start_log
from cluster_ds.data.paths import missing_paths
from cluster_ds.errors import UserError, all_at_once
from cluster_ds.reporting.analysis_tables import as_text, describe, flat_analysis
from cluster_ds.reporting.pages.command import try_report
from cluster_ds.reporting.stored import ANALYSIS, StoredRun, write_part
from cluster_ds.results.source import Source
from cluster_ds.supervision.causes import out_of_memory
from cluster_ds.validation import impossible_values

SHARED_KEYS = ["model.dtype", "model.trust_remote_code", "data.path", "train.micro_batch_tokens"]
SHARED_KEYS += ["wandb.mode", "cache_dir", "verbose"]
_MOST_ROWS = 1024  # all pairs of six samples are held


def analyze(settings: AnalyzeConfig, shared: dict[str, Any]) -> None:
    start_log(speaks=True)
    problems = list(impossible_values(assign(Config(), shared)))
    if not 4 <= settings.rows <= _MOST_ROWS:
        problems.append(f"rows={settings.rows} cannot be used. Give 4 to {_MOST_ROWS}.")
    if not settings.run:
        problems.append("Name the run to analyze: cluster-ds analyze run=DIR")
    if problems:
        raise all_at_once(problems)
    assert settings.run
    run = StoredRun.open(Path(settings.run).expanduser())
    if "rows_kept" not in run.summary:
        raise UserError(f"{settings.run} has no plan yet. Let it get as far as selecting.")
    source = Source(run.folder, run.config, run.summary, None)
    if settings.tuned:
        source = Source.find(settings.run, None, "analyze")
    config = assign(source.config_here(settings.base), shared)
    config.data.eval_path = None
    for problem in missing_paths("data.path", config.data.path):
        raise UserError(f"{problem} If it has moved, give data.path again.")

    with quiet_libraries(config.verbose) as stdout:
        try:
            found = {"tuned": settings.tuned, **_study(config, source, settings)}
        except (MemoryError, RuntimeError) as error:
            if not out_of_memory(error):
                raise
            raise UserError(
                "Memory ran out. The model and one gradient must fit on one device; "
                "model.dtype=bfloat16 halves both."
            ) from None
        logged = [step["redundancy"] for step in run.steps() if "redundancy" in step]
        found["redundancy_in_training"] = statistics.fmean(logged) if logged else None
        print(f"\n{printable(as_text(describe(found)))}", file=stdout, flush=True)
        try:
            write_part(run.folder.path, ANALYSIS, found)
        except OSError as error:
            raise UserError(f"{run.folder.path} cannot be written: {error.strerror}.") from None
        if run.summary["status"] == "finished":
            from cluster_ds.reporting.tracker import add_to_run

            add_to_run(run, config.wandb, flat_analysis(found))
        if report := try_report([run], run.folder.path):
            print(f"\nReport: {printable(str(report))}", file=stdout, flush=True)


def _study(config: Config, source: Source, settings: AnalyzeConfig) -> dict[str, Any]:
    from dataclasses import replace

    from cluster_ds.clock import Clock
    from cluster_ds.evaluation.analysis.study import study
    from cluster_ds.evaluation.subject import Subject
    from cluster_ds.machine import tune_cpu
    from cluster_ds.models.loading import Demands
    from cluster_ds.models.lora import add_lora
    from cluster_ds.selection.cluster import clusters_behind
    from cluster_ds.selection.embeddings import cached_embeddings
    from cluster_ds.selection.pool import Pool

    tune_cpu(local_workers=1)
    subject = Subject.here(config, source)
    data, plan = subject.data_and_plan()
    demands = Demands.of(data, subject.tokenizer)
    pool = Pool(data.pool, subject.untuned_model(demands), subject.workers, Clock(), data)
    clustering, embeddings = clusters_behind(plan, config, pool), cached_embeddings(config, pool)
    assert embeddings is not None
    if settings.tuned:
        pool = replace(pool, model=subject.model(demands))
    elif config.peft.method != "none":
        add_lora(pool.model, config.peft, config.seed)
    return study(config, plan, clustering, embeddings, pool, settings.rows)
