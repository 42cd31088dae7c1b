"""Runs a model's programs against EvalPlus's tests, in a separate process without torch.

python -m cluster_ds.evaluation.evalplus_runner BENCHMARK SAMPLES OUTCOME SECONDS GIGABYTES

It writes JSON to OUTCOME: a list with a result for each sample, or an error message.
"""

import json
import os
import sys
from collections.abc import Callable, Collection
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import psutil
from evalplus import data
from evalplus.eval._special_oracle import MBPP_OUTPUT_NOT_NONE_TASKS
from evalplus.evaluate import check_correctness, get_groundtruth
from evalplus.sanitize import sanitize

from cluster_ds.errors import first_line


class Benchmark(NamedTuple):
    problems: Callable[[], dict[str, Any]]
    content_hash: Callable[[], str]
    env_var: str  # points EvalPlus at a local file of problems
    any_output_passes: Collection[str]  # tasks that only check for an output other than None


BENCHMARKS = {
    "humaneval": Benchmark(
        data.get_human_eval_plus, data.get_human_eval_plus_hash, "HUMANEVAL_OVERRIDE_PATH", ()
    ),
    "mbpp": Benchmark(
        data.get_mbpp_plus,
        data.get_mbpp_plus_hash,
        "MBPP_OVERRIDE_PATH",
        MBPP_OUTPUT_NOT_NONE_TASKS,
    ),
}


def check_all(name: str, samples: Path, seconds: float, gigabytes: float) -> list[dict[str, Any]]:
    benchmark = BENCHMARKS[name]
    problems = benchmark.problems()
    expected = get_groundtruth(problems, benchmark.content_hash(), benchmark.any_output_passes)
    with ProcessPoolExecutor(max(1, len(os.sched_getaffinity(0)) // 2)) as pool:
        futures = []
        for sample in map(json.loads, samples.read_text().splitlines()):
            task, text = sample["task_id"], sample["solution"]
            arguments = (name, problems[task], expected[task], text, seconds, gigabytes)
            futures.append(pool.submit(_check, *arguments))
        return [future.result() for future in futures]


def _check(
    name: str, problem: dict[str, Any], expected: Any, text: str, seconds: float, gigabytes: float
) -> dict[str, Any]:
    solution = text
    with suppress(RecursionError, ValueError):  # Python cannot parse it, so it runs as written
        solution = sanitize(text, problem["entry_point"])
    # EvalPlus limits the address space, so add what the loaded libraries already take.
    limit = psutil.Process().memory_info().vms + int(gigabytes * 1e9)
    os.environ["EVALPLUS_MAX_MEMORY_BYTES"] = str(limit)
    result = check_correctness(
        name, 0, problem, solution, expected, fast_check=True, min_time_limit=seconds
    )
    statuses = {f"{part}_status": result[part][0] for part in ("base", "plus")}
    return {"task_id": problem["task_id"], "solution": solution, "written": text, **statuses}


def main() -> None:
    name, samples, target, seconds, gigabytes = sys.argv[1:]
    outcome: object
    try:
        outcome = check_all(name, Path(samples), float(seconds), float(gigabytes))
    except Exception as error:  # the reference solutions may raise anything
        outcome = f"{type(error).__name__}: {first_line(error)}"
    Path(target).write_text(json.dumps(outcome))


if __name__ == "__main__":
    main()
