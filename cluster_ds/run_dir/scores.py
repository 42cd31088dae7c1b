"""Reads and writes scores.json, which docs/evaluation.md describes."""

import json
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import atomic_write, file_lock

FORMAT_VERSION = 1
# The harness's own metrics of this kind, for scores whose full results are gone.
_LOWER_IS_BETTER = {"perplexity", "word_perplexity", "byte_perplexity", "bits_per_byte", "ter"}
_LOWER_IS_BETTER |= {"brier_score"}


class ScoreFile:
    """The scores of one model or checkpoint. `details` is the folder for the suites' own files."""

    def __init__(self, folder: Path, checkpoint: str | None = None) -> None:
        self.details = folder / (f"scores-{checkpoint}" if checkpoint else "scores")
        self.path = self.details.with_suffix(".json")
        self._scored_model: dict[str, Any] = {}

    def read(self) -> dict[str, dict[str, Any]]:
        """Returns the entry of each suite, by the suite's name."""
        return self._stored().get("suites", {})

    def flat(self) -> dict[str, float]:
        """Returns the scores as one flat dict, for wandb.

        Losses by category are left out: a category's name is text from the data, so it is not
        uploaded.
        """
        values: dict[str, float | None] = {}
        for suite, entry in self.read().items():
            values |= {f"scores/{suite}/{name}": score for name, score in entry["scores"].items()}
            for group in entry.get("groups", {}).get("cluster", ()):
                values[f"scores/{suite}/cluster_{group['name']}"] = group["loss"]
        return {key: value for key, value in values.items() if value is not None}

    def higher_is_better(self, suite: str, score: str) -> bool:
        """Returns what the harness's task declares, which its full results hold.

        The name of such a score is `task/metric/filter`, where only the metric is always there.
        """
        with suppress(OSError, ValueError, LookupError):
            tasks = json.loads((self.details / f"{suite}.json").read_bytes())["higher_is_better"]
            for task, metrics in tasks.items():
                own = score.removeprefix(f"{task}/") if len(tasks) > 1 else score
                if (declared := metrics.get(own.split("/")[0])) is not None:
                    return bool(declared)
        return _LOWER_IS_BETTER.isdisjoint(score.split("/"))

    def claim_for(self, model: str, run: str | None) -> None:
        """Claims the file for this model, or raises if the folder holds another model's results."""
        stored, summary = self._stored(), self.path.with_name("summary.json")
        same = stored.get("run") == run and (run or stored.get("model") == model)
        if (stored and not same) or (run is None and summary.exists()):
            raise UserError(
                f"{self.path.parent} holds another model's results. Choose another output_dir."
            )
        self._scored_model = {"model": model, "run": run}
        self.details.mkdir(parents=True, exist_ok=True)

    def add(self, suite: str, entry: dict[str, Any]) -> None:
        with file_lock(self.details / ".lock"), atomic_write(self.path) as tmp:
            suites = {**self.read(), suite: without_nan(entry)}
            content = {"format_version": FORMAT_VERSION, **self._scored_model, "suites": suites}
            tmp.write_text(json.dumps(content, indent=2) + "\n")

    def _stored(self) -> dict[str, Any]:
        try:
            stored = json.loads(self.path.read_bytes())
            require_known_version(stored["format_version"], FORMAT_VERSION, self.path)
            if all("scores" in entry for entry in stored["suites"].values()):
                return stored
        except (FileNotFoundError, NotADirectoryError):
            return {}
        except UserError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError):
            pass
        raise UserError(f"{self.path} is damaged, or is not ours. Move it away, and score again.")


def without_nan(value: Any) -> Any:
    """Replaces NaN and infinity with None at any depth, since JSON has neither."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
