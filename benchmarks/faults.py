"""Kills a job at seeded random moments in every phase, and checks that it still ends the same.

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

# As they follow each other in one start of the job.
_SEQUENCE = (
    *("starting", "tokenising", "loading", "embedding", "clustering", "preparing", "restoring"),
    *("training", "checkpointing", "evaluating", "saving the model", "ending"),
)
# Those aimed at, in an order in which one run can be hit in each.
PHASES = (
    *("starting", "tokenising", "embedding", "clustering", "training", "restoring"),
    *("checkpointing", "evaluating", "saving the model"),
)
BLOWS = ("SIGKILL to all", "SIGKILL to worker 0", "SIGKILL to worker 1", "SIGTERM")
VARIANTS = [[f"zero.stage={s}", f"peft={p}"] for p in ("none", "lora") for s in (3, 0, 2, 1)]
STEPS = 14


class Command:
    """`cluster-ds train` on two workers."""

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
        """The one that a user would signal first, and then all the rest."""
        top = psutil.Process(self._process.pid)
        return [top, *top.children(recursive=True)]

    def workers_by_rank(self) -> list[psutil.Process]:
        """Empty until both have started."""
        found = [p for p in self.processes() if any("--local_rank" in w for w in p.cmdline())]
        return sorted(found, key=lambda process: process.pid)[:2] if len(found) >= 2 else []


@dataclass(frozen=True)
class Kill:
    phase: str  # as seen at the moment of the blow, which may be later than the one aimed at
    blow: str
    seconds: float  # until the last process was gone


class Trial:
    """One run that is left alone, and the same run killed again and again."""

    def __init__(self, folder: Path, arguments: list[str], start: Callable[..., Any] = Command):
        self._folder, self._start = folder, start
        self._arguments = [*arguments, f"train.max_steps={STEPS}", "train.save_every=3"]
        self._arguments += ["output_dir=out", "cache_dir=cache"]
        self._lengths: dict[str, float] = {}

    def run(self, phases: list[str], generator: random.Random) -> list[Kill]:
        calm, rough = self._folder / "calm", self._folder / "rough"
        for folder in calm, rough:
            folder.mkdir()
        self._time_phases(calm)
        blows = generator.sample(BLOWS * len(phases), len(phases))
        kills = []
        for phase, blow in zip(phases, blows, strict=True):
            if _status(rough) != "finished":
                kills.append(self._kill(rough, phase, blow, generator.random()))
        if _status(rough) != "finished":
            job = self._start(self._arguments, rough)
            assert job.exit_code == 0, job.stderr
        assert _outcome(rough) == _outcome(calm), f"the result differs after {kills}"
        assert not list(rough.rglob(".draft-*")), "a killed job's drafts were left"
        return kills

    def _time_phases(self, folder: Path) -> None:
        job = self._start(self._arguments, folder)
        phase, since = "starting", time.monotonic()
        while job.is_running:
            if (now := _phase(folder, job.stderr)) != phase:
                self._lengths.setdefault(phase, time.monotonic() - since)
                phase, since = now, time.monotonic()
            time.sleep(0.002)
        assert job.exit_code == 0, job.stderr
        self._lengths["restoring"] = self._lengths.get("preparing", 0)

    def _kill(self, folder: Path, phase: str, blow: str, share: float) -> Kill:
        saved, stale = _last_checkpoint(folder), set(folder.rglob(".draft-*"))
        job = self._start(self._arguments, folder)

        def is_early() -> bool:
            if phase == "training" and not any(folder.glob("out/checkpoints/step-*")):
                return True  # so that the next start has something to restore
            return _SEQUENCE.index(_phase(folder, job.stderr, stale)) < _SEQUENCE.index(phase)

        while job.is_running and is_early():
            time.sleep(0.002)
        time.sleep(share * self._lengths.get(phase, 0))
        try:
            while not (workers := job.workers_by_rank()) and "worker" in blow and job.is_running:
                time.sleep(0.01)
            everyone = job.processes()
        except psutil.NoSuchProcess:
            everyone = []
        if not (job.is_running and everyone):
            assert job.exit_code == 0, job.stderr
            return Kill("missed", blow, 0)
        victims = everyone if blow.endswith("all") else everyone[:1]
        if "worker" in blow:
            victims = [workers[int(blow[-1])]]
        hit, struck = _phase(folder, job.stderr, stale), time.monotonic()
        for victim in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.send_signal(getattr(signal, blow.split()[0]))
        while job.is_running or any(map(is_alive, everyone)):
            assert time.monotonic() < struck + 60, f"{blow} while {hit} left processes"
            time.sleep(0.02)
        kill = Kill(hit, blow, time.monotonic() - struck)

        assert _last_checkpoint(folder) >= saved, f"a checkpoint was lost: {kill}"
        assert "Traceback" not in job.stderr, job.stderr
        if _status(folder) != "finished" and hit != "starting" and not blow.endswith("all"):
            word = "Interrupted." if blow == "SIGTERM" else "Error"
            said = sum(line.startswith(word) for line in job.stderr.splitlines())
            assert job.exit_code != 0 and said == 1, (kill, job.stderr)
            if "Resuming" in job.stderr or not saved:  # before that, the folder is left as it was
                expected = "interrupted" if blow == "SIGTERM" else "failed"
                assert _status(folder) == expected, (kill, job.stderr)
        return kill


def _phase(folder: Path, stderr: str, stale: frozenset[Path] | set[Path] = frozenset()) -> str:
    """What a job is doing, as far as its files and its messages tell."""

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
    """Fails if any checkpoint is there only in part."""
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
    """GPT-2's dropout and vocabulary, with so few weights that the time goes into restarting."""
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

    counts = Counter((kill.phase, kill.blow) for kill in kills)
    print(f"\n| phase | {' | '.join(BLOWS)} |\n{'|---' * (len(BLOWS) + 1)}|")
    for phase in dict.fromkeys([*PHASES, *(kill.phase for kill in kills)]):
        print(f"| {phase} | {' | '.join(str(counts[phase, blow]) for blow in BLOWS)} |")
    print(f"\n{len(kills)} kills in {runs} runs, which all ended identical to the bit.")
    print(f"The last process was gone within {max(kill.seconds for kill in kills):.1f} s.")


if __name__ == "__main__":
    main()
