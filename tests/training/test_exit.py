"""A single worker cleans up after any exception, because its process may go on."""

import json

from tests.support import forked

PROGRAM = """
import json, sys, threading, torch
from transformers.integrations import deepspeed as hf
from cluster_ds.config import Config, with_overrides
from cluster_ds.distributed.workers import join_workers
from cluster_ds.distributed.zero import deepspeed_patches_undone
from cluster_ds.models.loading import load_model
from cluster_ds.selection.plan import Plan
from cluster_ds.training.trainer import Trainer
from tests.support import tiny

def interrupted(workers, stage, destroy_fails):
    settings = {"model.name": sys.argv[1], "model.dtype": "float32", "zero.stage": stage}
    config = with_overrides(Config(), {**settings, "train.global_batch": 2, "train.epochs": 1})
    model, examples = load_model(config, workers), tiny.random_examples([9] * 8)
    plan = Plan.unclustered("full", examples.rows, slice(None))
    destroyed = []
    try:
        with Trainer(config, model, plan, examples, workers) as trainer:
            def destroy(real=trainer._engine.destroy):
                real()
                destroyed.append(True)
                if destroy_fails and len(destroyed) == 1:
                    raise RuntimeError
            trainer._engine.destroy = destroy
            steps = trainer.steps()
            next(steps)
            raise KeyboardInterrupt
    except KeyboardInterrupt:
        return {
            "destroyed": bool(destroyed),
            "hooks": sum(len(p._backward_hooks or ()) for p in model.parameters()),
            "threads": [t.name for t in threading.enumerate() if "prefetch" in t.name],
        }

linear, callers = torch.nn.functional.linear, hf.HfDeepSpeedConfig({"train_batch_size": 7})
with join_workers() as workers, deepspeed_patches_undone():
    seen = [interrupted(workers, *case) for case in [(0, False), (3, False), (1, True)]]
assert torch.nn.functional.linear is linear
assert hf.deepspeed_config() is callers.config
with open("seen.json", "w") as file:
    json.dump(seen, file)
"""


def test_an_interrupt_leaves_no_hook_engine_thread_or_patch(model_dir, tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    forked.train(1, model_dir, cwd=tmp_path, program=program)

    seen = json.loads((tmp_path / "seen.json").read_text())
    assert seen == [{"destroyed": True, "hooks": 0, "threads": []}] * 3
