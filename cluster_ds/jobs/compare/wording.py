"""Puts a comparison's figures into words, for comparison.json, its page and the terminal."""

import itertools
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cluster_ds.config import AUTO, Config
from cluster_ds.config.compose import Job
from cluster_ds.config.overrides import key_of
from cluster_ds.console import format_table
from cluster_ds.jobs.compare.arms import NAMES
from cluster_ds.reporting.costs import format_duration
from cluster_ds.reporting.paired_interval import RUNS_FOR_SPREAD, Difference
from cluster_ds.run_dir.folder import as_value

Figures = dict[str, Any]  # a part of comparison.json

_SAME_TOKENS = 0.1  # the arms' tokens may differ by this share without a word
_GROUPS_NAMED = 3
_MORE_SEEDS, _MORE_ROWS = (3, 5, 8, 12, 20), (1, 3, 10)
_LIKELY_SHOWN = 1.4  # a gap of this many margins shows four times in five
_LARGEST_HOLDOUT = 0.2
_TARGET_IS_HELD_OUT = "are also held-out rows"  # marks a warning of selection=target


def sentence(against: Figures, rows: dict[str, int]) -> str:
    """Returns the result on time and quality, with whatever it would mislead without."""
    random, whole = against["random"], against["all"]
    if whole.get("same_as") == "job":
        return (
            "The job trains on all rows as they are, so both controls would be the job itself, and "
            "there is no time saved and no quality to compare (unclear)."
        )
    time = "The job's time cannot be compared with that of all rows"
    if share := whole.get("time_share"):
        time = f"The job took {_percent(share)} of the time of all rows"
        if share >= 1:
            time = f"The job took {share:.1f} times as long as all rows"
    loss = "its held-out loss"
    if rows["judged"] < rows["held_out"]:
        loss = f"its loss on the {rows['judged']:,} held-out rows that the audit does not flag"
    if "same_as" in random:
        name = "all rows, which at these tokens are the random rows too"
        return f"{time}; {loss} {_clause(whole, name)}."
    name, share = "random rows", random.get("token_share", 1)
    if abs(share - 1) > _SAME_TOKENS:
        name += f" at {_percent(1 / share)} of its tokens"
    return f"{time}; {loss} {_clause(random, name)}, and {_clause(whole, 'all rows')}."


def _clause(result: Figures, name: str) -> str:
    verdict = result["verdict"]
    if reason := result.get("reason"):
        return f"cannot be compared with that of {name} (unclear, since {reason})"
    exceptions = []
    if (match := result.get("exact_match")) and match["verdict"] != verdict:
        exceptions.append(f"{match['verdict']} in exact match")
    opposite = "better" if verdict == "worse" else "worse"
    if groups := [group["name"] for group in result["groups"] if group["verdict"] == opposite]:
        more = len(groups) - _GROUPS_NAMED
        named = ", ".join(groups[:_GROUPS_NAMED]) + (f" and {more} more" if more > 0 else "")
        exceptions.append(f"mixed: {opposite} on {named}")
    label = f"{verdict}, but {' and '.join(exceptions)}" if exceptions else verdict
    gap = f"{_percent(result['difference'])} {'lower' if result['difference'] < 0 else 'higher'}"
    doubt = ", which may be chance" if verdict == "unclear" else ""
    return f"is {gap} than that of {name}{doubt} ({label})"


def advice(job: Job, difference: Difference, result: Figures, runs: int) -> dict[str, str]:
    """Says what would settle an unclear result. `runs` is the lesser of the two arms' counts."""
    low, high = map(_percent, result["interval"])
    text = f"The job's loss may be from {low} lower to {high} higher. "
    least_seeds, rows = max(runs, RUNS_FOR_SPREAD), result["rows"]
    seed_counts = [least_seeds, *(seeds for seeds in _MORE_SEEDS if seeds > least_seeds)]
    margins = {
        (factor, seeds): difference.margin_with(seeds, factor * rows)
        for factor, seeds in itertools.product(_MORE_ROWS, seed_counts)
        if seeds > runs or factor > 1
    }
    enough = [size for size in margins if _LIKELY_SHOWN * margins[size] < abs(difference.mean)]
    if enough:
        factor, seeds = enough[0]
        text += "If the measured gap is real, about "
        outcome = "would settle it"
    else:
        # More seeds cannot narrow an interval that the rows make wide, nor the other way round.
        sizes = [(1, max(2 * runs, RUNS_FOR_SPREAD)), (3, least_seeds)]
        margin, factor, seeds = min((difference.margin_with(s, f * rows), f, s) for f, s in sizes)
        text += "The measured gap is too small to settle at a reasonable cost, but "
        outcome = f"would narrow the interval to about ±{_percent(margin)}"

    keys, data, rows = {"compare.seeds": str(seeds)}, job.config.data, factor * rows
    if factor == 1:
        return {"advice": f"{text}{seeds} seeds {outcome}", "command": _command(job, keys)}
    text += f"{seeds} seeds and {rows:,} held-out rows {outcome}"
    if data.eval_path or factor * data.holdout > _LARGEST_HOLDOUT:
        return {"advice": f"{text}. Give those as data.eval_path, in a new output_dir"}
    folder = _folder(job)
    keys["data.holdout"] = f"{factor * data.holdout:g}"
    keys["output_dir"] = as_value(folder.with_name(f"{folder.name}-{rows}-rows"))
    return {"advice": text, "command": _command(job, keys)}


def _folder(job: Job) -> Path:
    return Path(job.config.output_dir or "").expanduser().resolve()


def _command(job: Job, keys: dict[str, str]) -> str:
    keys = {"output_dir": as_value(_folder(job)), **keys}
    kept = [text for text in job.arguments if key_of(text) not in keys]
    return shlex.join(["cluster-ds", "compare", *kept, *(f"{k}={v}" for k, v in keys.items())])


def warnings(against: Figures, arms: Figures, rows: dict[str, int]) -> Iterator[str]:
    """Yields what may make the verdicts mislead."""
    if (rows["faulty"] or rows["leaked"]) and rows["judged"] == rows["held_out"]:
        yield (
            f"{_flagged(rows)} Too few are left to judge on, so all count, and the verdicts favour "
            "an arm that trains on faults and copies. Give sound rows as data.eval_path."
        )
    for control, result in against.items():
        other = result.get("with_flagged_rows")
        if other and other["verdict"] != result["verdict"] and "reason" not in result:
            yield (
                f"With the flagged held-out rows, the verdict against {NAMES[control]} would be "
                f"{other['verdict']}. Sound rows as data.eval_path would remove that doubt."
            )
    yield from (text for text in arms["job"]["runs"][0]["warnings"] if _TARGET_IS_HELD_OUT in text)
    for arm in arms.values():
        if arm["error"]:
            yield arm["error"]
        for run in arm["runs"]:
            if run["marks"]:
                yield f"In {run['folder']}, {' and '.join(run['marks'])}."


def notes(config: Config, arms: Figures, rows: dict[str, int]) -> Iterator[str]:
    """Yields what a reader needs to know about how the arms were made and judged."""
    if not (arms["random"]["runs"] or arms["all"]["runs"]):
        yield "To compare something, set selection.budget or data.drop, in a new output_dir."
        return
    if rows["judged"] < rows["held_out"]:
        yield f"{_flagged(rows)} They would reward learning faults and copies, and are left out."
    if config.optimizer.lr == AUTO:
        yield "Each run chose its own learning rate, and its time includes those trials."
    else:
        yield (
            f"All the arms share optimizer.lr={config.optimizer.lr:g}, which may suit the length "
            "of one better than another's. With optimizer.lr=auto, each chooses its own."
        )
    if config.train.keeps_best:
        yield "Every run saves its best step, by the held-out rows that it is judged on."
    if config.train.patience:
        yield "train.patience ends each run by itself, so even that on all rows may miss some rows."
    if config.selection.plan:
        yield "The job's time leaves out the selection, which selection.plan had done."
    if again := [
        run["folder"] for arm in arms.values() for run in arm["runs"] if run["starts"] > 1
    ]:
        yield f"The time of {', '.join(again)} may include work that a stop made it do twice."
    if few := [NAMES[name] for name, arm in arms.items() if 0 < len(arm["runs"]) < RUNS_FOR_SPREAD]:
        yield (
            f"The spread over seeds of {' and '.join(few)} is taken to be that of the other runs, "
            f"which is often wider. compare.seeds={RUNS_FOR_SPREAD} measures it."
        )


def closing_lines(content: Figures) -> str:
    """Returns the lines that the command prints last."""
    table = [["", "runs", "tokens", "time", "loss", "the job's loss", "the job's exact match"]]
    for name, arm in content["arms"].items():
        if arm["runs"]:
            result = content["against"].get(name, {})
            cells = [NAMES[name], str(len(arm["runs"])), f"{arm['tokens']:,.0f}"]
            cells += [format_duration(arm["seconds"]), f"{arm['loss']:.3f}", _interval(result)]
            table.append([*cells, _interval(result.get("exact_match", {}))])
    if not any(row[-1] for row in table[1:]):
        table[0][-1] = ""
    lines = [content["sentence"], "", format_table(table, indent="  "), ""]
    for control, result in content["against"].items():
        if "advice" in result and "same_as" not in result:
            command = f":\n  {result['command']}" if "command" in result else "."
            lines.append(f"Against {NAMES[control]}: {result['advice']}{command}")
    lines += [*content["notes"], *(f"Warning: {text}" for text in content["warnings"])]
    return "\n".join(lines)


def _interval(result: Figures) -> str:
    if "interval" not in result:
        return ""
    return "{:+.1%} ({:+.1%} to {:+.1%})".format(result["difference"], *result["interval"])


def _flagged(rows: dict[str, int]) -> str:
    return (
        f"Of the {rows['held_out']:,} held-out rows, the audit flags {rows['faulty']:,} as faulty, "
        f"and {rows['leaked']:,} as repeated in the pool."
    )


def _percent(share: float) -> str:
    """Leaves out the sign."""
    return f"{abs(share):,.0%}" if abs(share) >= 0.0995 else f"{100 * abs(share):.2g}%"
