"""The values that `suite` accepts, and what each needs. This module imports no heavy library."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from cluster_ds.config import EvaluateConfig
from cluster_ds.config.fields import as_list
from cluster_ds.data.sources.paths import missing_path_message

# Maps each pip extra to the module that it installs and that project's name.
_EXTRAS = {"harness": ("lm_eval", "lm-evaluation-harness"), "evalplus": ("evalplus", "EvalPlus")}
HELD_OUT_SUITES = ("answers", "loss")


def suites_of(settings: EvaluateConfig) -> list[str]:
    """Returns the suites in the order in which they run.

    `answers` comes first, since all workers wait for it. `loss` is next, because the others unpack
    the model, which then takes no packed batches.
    """
    return sorted(
        dict.fromkeys(as_list(settings.suite)), key=lambda name: (name != "answers", name != "loss")
    )


def is_harness(suite: str) -> bool:
    """Returns whether lm-evaluation-harness runs this suite."""
    return suite not in (*HELD_OUT_SUITES, "code")


def is_task_file(suite: str) -> bool:
    return suite.lower().endswith((".yaml", ".yml")) or "/" in suite


def suite_problems(settings: EvaluateConfig, prefix: str = "") -> Iterator[str]:
    """Yields a message for each reason that a suite cannot run. `prefix` precedes each key."""
    for suite in suites_of(settings):
        if suite not in HELD_OUT_SUITES:
            extra = "harness" if is_harness(suite) else "evalplus"
            module, project = _EXTRAS[extra]
            if find_spec(module) is None:
                yield (
                    f"{prefix}suite={suite} needs {project}. Install it with "
                    f"pip install '.[{extra}]' in the checkout of cluster_ds."
                )
        if is_task_file(suite) and not Path(suite).expanduser().exists():
            yield f"{prefix}suite={missing_path_message(suite)}"
        if suite == "code" and not settings.allow_code:
            yield (
                f"{prefix}suite=code runs the programs that the model writes, under time and "
                f"memory limits but in no sandbox. To allow that, set {prefix}allow_code=true."
            )
    if settings.include_path and not Path(settings.include_path).expanduser().is_dir():
        yield f"{prefix}include_path={settings.include_path} is not a folder. Check the path."
