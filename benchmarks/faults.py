"""Kills a job at seeded random moments in every phase, and checks that the result is unchanged.

python -m benchmarks.faults --kills 50
"""

import argparse
import contextlib
import json
import os
import random
import signal
import subprocess
import sysconfig
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from cluster_ds.distributed.processes import is_alive

# Every phase, in the order in which one launch of the job passes through them.
_SEQUENCE = (
    *("starting", "tokenising", "loading", "embedding", "clustering", "preparing", "restoring"),
    *("training", "checkpointing", "evaluating", "saving the model", "ending"),
)
# The phases to kill in, ordered so that one run, restarted each time, reaches them all.
PHASES = (
    *("starting", "tokenising", "embedding", "clustering", "training", "restoring"),
    *("checkpointing", "evaluating", "saving the model"),
)
FAULTS = ("SIGKILL to all", "SIGKILL to worker 0", "SIGKILL to worker 1", "SIGTERM")
VARIANTS = [[f"zero.stage={s}", f"peft={p}"] for p in ("none", "lora") for s in (3, 0, 2, 1)]
STEPS = 14


class Command:
    """Runs `cluster-ds train` on two workers, in the background."""

    def __init__(self, arguments: list[str], folder: Path) -> None:
        self._log = folder / "stderr"
        command = [Path(sysconfig.get_path("scripts"), "cluster-ds"), "train", "workers=2"]
        with self._log.open("w") as log:
            self._process = subprocess.Popen(
                [*command, *arguments], cwd=folder, stdout=log, stderr=log, start_new_session=True
            )

    @property
    def stderr(self) -> str:
        return self._log.read_text(errors="replace")

    @property
    def is_running(self) -> bool:
        return self._process.poll() is None

    @property
    def exit_code(self) -> int:
        return self._process.wait()

    def processes(self) -> list[psutil.Process]:
        """Returns the launcher, which is the process that a user would signal, then all others."""
        top = psutil.Process(self._process.pid)
        return [top, *top.children(recursive=True)]

    def workers_by_rank(self) -> list[psutil.Process]:
        """Returns the two worker processes, or an empty list until both have started."""
        found = [p for p in self.processes() if any("--local_rank" in w for w in p.cmdline())]
        return sorted(found, key=lambda process: process.pid)[:2] if len(found) >= 2 else []


@dataclass(frozen=True)
class Kill:
    phase: str  # the phase when the signal was sent, which may be later than the target phase
    fault: str
    seconds: float  # from the signal until the last process exited


class Trial:
    """Runs a job undisturbed, then with kills and restarts, and compares the two results."""

    def __init__(self, folder: Path, arguments: list[str], start: Callable[..., Any] = Command):
        self._folder, self._start = folder, start
        self._arguments = [*arguments, f"train.max_steps={STEPS}", "train.save_every=3"]
        self._arguments += ["output_dir=out", "cache_dir=cache"]
        self._durations: dict[str, float] = {}

    def run(self, phases: list[str], generator: random.Random) -> list[Kill]:
        baseline, killed = self._folder / "baseline", self._folder / "killed"
        for folder in baseline, killed:
            folder.mkdir()
        self._time_phases(baseline)
        faults = generator.sample(FAULTS * len(phases), len(phases))
        kills = []
        for phase, fault in zip(phases, faults, strict=True):
            if _status(killed) != "finished":
                kills.append(self._kill(killed, phase, fault, generator.random()))
        if _status(killed) != "finished":
            job = self._start(self._arguments, killed)
            assert job.exit_code == 0, job.stderr
        assert _outcome(killed) == _outcome(baseline), f"the result differs after {kills}"
        assert not list(killed.rglob(".draft-*")), "a killed job's drafts were left"
        return kills

    def _time_phases(self, folder: Path) -> None:
        job = self._start(self._arguments, folder)
        phase, since = "starting", time.monotonic()
        while job.is_running:
            if (now := _phase(folder, job.stderr)) != phase:
                self._durations.setdefault(phase, time.monotonic() - since)
                phase, since = now, time.monotonic()
            time.sleep(0.002)
        assert job.exit_code == 0, job.stderr
        self._durations["restoring"] = self._durations.get("preparing", 0)

    def _kill(self, folder: Path, phase: str, fault: str, fraction: float) -> Kill:
        """Starts the job, sends `fault` at `fraction` of the way through `phase`, and checks it."""
        saved, stale = _last_checkpoint(folder), set(folder.rglob(".draft-*"))
        job = self._start(self._arguments, folder)

        def is_early() -> bool:
            if phase == "training" and not any(folder.glob("out/checkpoints/step-*")):
                return True  # so that the next start has something to restore
            return _SEQUENCE.index(_phase(folder, job.stderr, stale)) < _SEQUENCE.index(phase)

        while job.is_running and is_early():
            time.sleep(0.002)
        time.sleep(fraction * self._durations.get(phase, 0))
        try:
            while not (workers := job.workers_by_rank()) and "worker" in fault and job.is_running:
                time.sleep(0.01)
            everyone = job.processes()
        except psutil.NoSuchProcess:
            everyone = []
        if not (job.is_running and everyone):
            assert job.exit_code == 0, job.stderr
            return Kill("missed", fault, 0)
        victims = everyone if fault.endswith("all") else everyone[:1]
        if "worker" in fault:
            victims = [workers[int(fault[-1])]]
        hit, sent_at = _phase(folder, job.stderr, stale), time.monotonic()
        for victim in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.send_signal(getattr(signal, fault.split()[0]))
        while job.is_running or any(map(is_alive, everyone)):
            assert time.monotonic() < sent_at + 60, f"{fault} while {hit} left processes"
            time.sleep(0.02)
        kill = Kill(hit, fault, time.monotonic() - sent_at)

        assert _last_checkpoint(folder) >= saved, f"a checkpoint was lost: {kill}"
        assert "Traceback" not in job.stderr, job.stderr
        if _status(folder) != "finished" and hit != "starting" and not fault.endswith("all"):
            prefix = "Interrupted." if fault == "SIGTERM" else "Error"
            n_messages = sum(line.startswith(prefix) for line in job.stderr.splitlines())
            assert job.exit_code != 0 and n_messages == 1, (kill, job.stderr)
            # A job that is killed before it has resumed leaves the folder as it was.
            if "Resuming" in job.stderr or not saved:
                expected = "interrupted" if fault == "SIGTERM" else "failed"
                assert _status(folder) == expected, (kill, job.stderr)
        return kill


def _phase(folder: Path, stderr: str, stale: frozenset[Path] | set[Path] = frozenset()) -> str:
    """Infers a job's current phase from its files and its messages.

    `stale` holds the temporary files that an earlier kill left behind.
    """

    def is_writing(pattern: str) -> bool:
        try:
            return bool(set(folder.glob(pattern)) - stale)
        except OSError:
            return False

    if is_writing("out/.draft-*-model"):
        return "saving the model"
    if "Training:" in stderr:
        if is_writing("out/checkpoints/.draft-*"):
            return "checkpointing"
        if "Held-out loss" not in stderr.rpartition("Training:")[2]:
            return "training"
        return "ending" if (folder / "out/model").exists() else "evaluating"
    signs = {
        "Resuming after": "restoring",
        "cluster      rows": "preparing",
        "Clustering with": "clustering",
        "Embedding:": "embedding",
    }
    for sign, phase in signs.items():
        if sign in stderr:
            return phase
    if is_writing("cache/tokens/.draft-*"):
        return "tokenising"
    return "loading" if "rows to select from" in stderr else "starting"


def _status(folder: Path) -> str | None:
    summary = folder / "out/summary.json"
    return json.loads(summary.read_text())["status"] if summary.exists() else None


def _last_checkpoint(folder: Path) -> int:
    """Returns the step of the last checkpoint, or 0. Fails if any checkpoint is incomplete."""
    steps = [0]
    for checkpoint in folder.glob("out/checkpoints/step-*"):
        manifest = json.loads((checkpoint / "checkpoint.json").read_text())
        assert all((checkpoint / n).stat().st_size == s for n, s in manifest["files"].items())
        steps.append(manifest["step"])
    return max(steps)


def _outcome(folder: Path) -> list[Any]:
    (weights,) = (folder / "out/model").glob("*.safetensors")
    lines = (folder / "out/metrics.jsonl").read_text().splitlines()
    summary = json.loads((folder / "out/summary.json").read_text())
    totals = [summary[key] for key in ("status", "tokens_trained", "eval_loss_before", "eval_loss")]
    return [weights.read_bytes(), [{**json.loads(line), "time": 0} for line in lines], totals]


def _small_model(folder: Path) -> Path:
    """Saves a model with GPT-2's dropout and vocabulary, so small that restarts take the time."""
    import torch
    from transformers import AutoTokenizer, GPT2Config, GPT2LMHeadModel

    torch.manual_seed(0)
    GPT2LMHeadModel(GPT2Config(n_embd=64, n_layer=2, n_head=2)).save_pretrained(folder)
    AutoTokenizer.from_pretrained("distilbert/distilgpt2").save_pretrained(folder)
    return folder


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    os.environ["WANDB_MODE"] = "offline"
    generator, kills, runs = random.Random(options.seed), [], 0
    with tempfile.TemporaryDirectory() as name:
        job = [f"model.name={_small_model(Path(name, 'model'))}", "selection.budget=0.3"]
        job += ["data.max_rows=400", "data.max_length=128", "train.micro_batch_tokens=256"]
        while len(kills) < options.kills:
            variant, folder = VARIANTS[runs % len(VARIANTS)], Path(name, str(runs))
            folder.mkdir()
            phases = list(PHASES[: options.kills - len(kills)])
            landed = Trial(folder, [*job, *variant]).run(phases, generator)
            kills += [kill for kill in landed if kill.phase != "missed"]
            runs += 1
            print(f"{' '.join(variant)}: identical; {len(kills)} kills so far", flush=True)

    counts = Counter((kill.phase, kill.fault) for kill in kills)
    print(f"\n| phase | {' | '.join(FAULTS)} |\n{'|---' * (len(FAULTS) + 1)}|")
    for phase in dict.fromkeys([*PHASES, *(kill.phase for kill in kills)]):
        print(f"| {phase} | {' | '.join(str(counts[phase, fault]) for fault in FAULTS)} |")
    print(f"\n{len(kills)} kills in {runs} runs, which all ended identical to the bit.")
    print(f"The last process was gone within {max(kill.seconds for kill in kills):.1f} s.")


if __name__ == "__main__":
    main()
