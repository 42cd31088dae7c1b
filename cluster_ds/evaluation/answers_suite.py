"""Generates an answer for each held-out turn, on all workers, and compares it with the row's."""

import json
import statistics
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from cluster_ds.config import EvaluateConfig
from cluster_ds.console import log, progress
from cluster_ds.data.serving import find_stop_tokens, has_token_ids
from cluster_ds.data.templates.template import Template
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.evaluation.answer_scores import AnswerScorer
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.turns import Turn, turns_of
from cluster_ds.files import atomic_write
from cluster_ds.models.generation import Answer, Generator, decode_after
from cluster_ds.models.loading import DataRequirements

FORMAT_VERSION = 1
SCORES = ("exact_match", "f1", "stopped", "tool_name", "tool_call")


class _Task(NamedTuple):
    turns: list[Turn]
    origins: list[dict[str, Any]]  # each turn's row, number, source and category
    stop_ids: list[int]
    requirements: DataRequirements
    held_out: str  # a hash of the held-out rows' content, whatever the template and the tokenizer


def score_answers(
    eval_model: EvalModel, settings: EvaluateConfig, details: Path, workers: Workers
) -> dict[str, Any]:
    """Returns the suite's entry, and stores each answer in `details`. Every worker must call it."""
    task = workers.on_main(lambda: _read_task(eval_model, settings))
    answers = _answer_on_all_workers(eval_model, settings, task, workers)
    return workers.on_main(lambda: _score(eval_model, task, answers, details / "answers.jsonl"))


def _read_task(eval_model: EvalModel, settings: EvaluateConfig) -> _Task:
    (data, _), tokenizer = eval_model.held_out_data("answers"), eval_model.tokenizer
    truncated = bool((data.eval_report or data.report).counts.truncated)
    found = find_stop_tokens(data.held_out, tokenizer, truncated, has_token_ids(data.summary()))
    stop_ids = [*found, *eval_model.stop_ids]
    rows = data.held_out.take(slice(settings.limit))
    content = (data.eval_report or data.report).digest.encode() + data.held_out.rows.tobytes()
    requirements = DataRequirements.of(data, tokenizer)
    task = _Task([], [], stop_ids, requirements, xxhash.xxh3_64_hexdigest(content))
    unusable = 0
    for example, origin in zip(rows, data.held_out_origins[: len(rows)].to_pylist(), strict=True):
        turns = list(turns_of(example, tokenizer, stop_ids))
        unusable += not (turns and turns[-1].is_whole)
        for number, turn in enumerate(turns):
            if turn.is_whole:
                task.turns.append(turn)
                task.origins.append({"row": example.row, "turn": number, **origin})
    if not task.turns:
        fix = f"{data.length_fix}, or use" if truncated else "Use"
        raise UserError(
            "suite=answers needs held-out rows that have a prompt and a whole answer, and these "
            f"are plain text or truncated. {fix} suite=loss."
        )
    if unusable:
        log.warning(
            f"{unusable:,} held-out rows are plain text or end in a truncated answer, which is not "
            "scored."
        )
    if too_long := sum(turn.reference_tokens > settings.max_new_tokens for turn in task.turns):
        log.warning(
            f"{too_long:,} references are longer than max_new_tokens={settings.max_new_tokens}, so "
            "no answer can match them."
        )
    return task


def _answer_on_all_workers(
    eval_model: EvalModel, settings: EvaluateConfig, task: _Task, workers: Workers
) -> list[Answer]:
    """Returns the answers on rank 0. Each worker loads a whole model, if it can see the files."""
    model, failure = None, None
    try:
        model = eval_model.model(task.requirements)
    except UserError as error:
        failure = error

    def require_model() -> None:
        if failure:
            raise failure

    workers.on_main(require_model)
    able = workers.sums([float(bool(model) and n == workers.rank) for n in range(workers.count)])
    if idle := able.count(0):
        log.warning(f"{idle} of the workers cannot read the model's files, and answer nothing.")

    own: dict[int, Answer] = {}
    if model:
        order = sorted(range(len(task.turns)), key=lambda n: len(task.turns[n].prompt))
        share = order[int(sum(able[: workers.rank])) :: int(sum(able))]
        prompts = [task.turns[n].prompt for n in share]
        label = "Answering (rank 0's share)" if workers.count > 1 else "Answering"
        with model.temporarily_unpacked() as plain, progress(label, len(share), "prompts") as bar:
            generate = Generator(plain, eval_model.tokenizer, task.stop_ids)
            found = generate(prompts, settings.max_new_tokens, settings.batch_size or 8, bar.update)
        own = dict(zip(share, found, strict=True))
    answers = {n: answer for part in workers.gather(own) for n, answer in part.items()}
    return [answers[n] for n in sorted(answers)]


def _score(eval_model: EvalModel, task: _Task, answers: list[Answer], file: Path) -> dict[str, Any]:
    tokenizer = eval_model.tokenizer
    score = AnswerScorer(Template(eval_model.config.data, tokenizer.backend))
    records = [
        {
            "format_version": FORMAT_VERSION,
            **origin,
            "prompt": decode_after(tokenizer, [], turn.prompt.tolist()),
            "reference": turn.reference,
            "answer": answer.text,
            "stopped": answer.stopped,
            **score(answer.text, turn.reference),
        }
        for turn, origin, answer in zip(task.turns, task.origins, answers, strict=True)
    ]
    with atomic_write(file) as tmp, tmp.open("w", encoding="utf-8", errors="replace") as lines:
        lines.writelines(json.dumps(record, ensure_ascii=False) + "\n" for record in records)

    by_category = defaultdict(list)
    for record in records:
        by_category[record["category"] or "(none)"].append(record)
    groups = [
        {"name": name, "rows": len(group), **_means(group)}
        for name, group in sorted(by_category.items())
    ]
    scores = _means(records)
    return {
        **scores,
        "scores": scores,
        "rows": len({record["row"] for record in records}),
        "answers": len(records),
        "held_out": task.held_out,
        "groups": {"category": groups} if any(r["category"] for r in records) else {},
    }


def _means(records: list[dict[str, Any]]) -> dict[str, float]:
    values = {name: [record[name] for record in records if name in record] for name in SCORES}
    return {name: statistics.fmean(each) for name, each in values.items() if each}
