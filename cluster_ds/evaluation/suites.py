"""What `suite` may name, and what each needs. Nothing heavy is imported here."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from cluster_ds.config import EvaluateConfig
from cluster_ds.data.sources.paths import as_list, missing_path_message

# For each extra: the module that it brings, and that project's name.
_EXTRAS = {"harness": ("lm_eval", "lm-evaluation-harness"), "evalplus": ("evalplus", "EvalPlus")}


def suites_of(settings: EvaluateConfig) -> list[str]:
    """In the order in which they run: a harness takes the model over."""
    return sorted(dict.fromkeys(as_list(settings.suite)), key=lambda name: name != "loss")


def is_harness(suite: str) -> bool:
    return suite not in ("loss", "code")


def is_task_file(suite: str) -> bool:
    return suite.lower().endswith((".yaml", ".yml")) or "/" in suite


def suite_problems(settings: EvaluateConfig, prefix: str = "") -> Iterator[str]:
    for suite in suites_of(settings):
        if suite != "loss":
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
