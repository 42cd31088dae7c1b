"""Opens a run, analyses it, and adds the result to its folder, its report and its wandb run."""

import statistics
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluster_ds.config import AnalyzeConfig, Config, with_overrides
from cluster_ds.config.validation import check_settings
from cluster_ds.console import printable, quiet_libraries
from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import explain_failed_write, explain_out_of_memory, require_data
from cluster_ds.reporting.analysis_tables import describe_analysis, flat_analysis, format_analysis
from cluster_ds.reporting.report_html.command import try_report
from cluster_ds.run_dir.json_files import ANALYSIS, write_run_json
from cluster_ds.run_dir.run import Run

_LESS_MEMORY = (
    "The model and one gradient must fit on one device; model.dtype=bfloat16 halves both."
)


def analyze(settings: AnalyzeConfig, shared: dict[str, Any]) -> None:
    check_settings(settings, shared)
    if not settings.run:
        raise UserError("Name the run to analyze: cluster-ds analyze run=DIR")
    run = Run.open(Path(settings.run).expanduser(), "run")
    if not run.summary.has_plan:
        raise UserError(f"{settings.run} has no plan yet. Let it get as far as selecting.")
    source = run.with_weights() if settings.tuned else run
    config = with_overrides(source.local_config(settings.base), shared)
    config.data.eval_path = None
    require_data(config)

    with quiet_libraries(config.verbose) as stdout, explain_out_of_memory(_LESS_MEMORY):
        found = {"tuned": settings.tuned, **_load_and_analyze(config, source, settings)}
        logged = [step["redundancy"] for step in run.steps() if "redundancy" in step]
        found["redundancy_in_training"] = statistics.fmean(logged) if logged else None
        print(f"\n{printable(format_analysis(describe_analysis(found)))}", file=stdout, flush=True)
        with explain_failed_write(run.path, "Analyze a copy of the run."):
            write_run_json(run.path, ANALYSIS, found)
        if run.summary.is_finished:
            from cluster_ds.tracking.trackers import add_to_run

            add_to_run(run, config.wandb, flat_analysis(found))
        if report := try_report([run], run.path):
            print(f"\nReport: {printable(str(report))}", file=stdout, flush=True)


def _load_and_analyze(config: Config, source: Run, settings: AnalyzeConfig) -> dict[str, Any]:
    from cluster_ds.analysis.analyze_plan import analyze_plan
    from cluster_ds.distributed.cpu_setup import tune_cpu
    from cluster_ds.evaluation.eval_model import EvalModel
    from cluster_ds.models.loading import DataRequirements
    from cluster_ds.models.lora import add_adapter
    from cluster_ds.selection.clustering import clusters_for_plan
    from cluster_ds.selection.embeddings import gradient_embeddings

    tune_cpu(local_workers=1)
    eval_model = EvalModel.on_local_device(config, source)
    data, plan = eval_model.data_and_plan()
    requirements = DataRequirements.of(data, eval_model.tokenizer)
    pool = eval_model.untuned_pool(data, requirements)
    clustering = clusters_for_plan(plan, config, pool)
    embeddings = gradient_embeddings(config, pool)
    assert embeddings is not None
    if settings.tuned:
        pool = replace(pool, model=eval_model.model(requirements))
    else:
        add_adapter(pool.model, config)
    return analyze_plan(config, plan, clustering, embeddings, pool, settings.rows)
