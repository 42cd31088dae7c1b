"""The job that the tests of `finetune` run, and a callback that takes notes."""

from safetensors.torch import load_file

import cluster_ds

SETTINGS = ["selection.k=2", "selection.budget=0.6", "train.global_batch=8", "optimizer.lr=0.01"]
SETTINGS += ["data.holdout=0.1", "train.eval_every=2", "train.sample_answers=0"]
SETTINGS += ["data.holdout_by=position"]  # exactly 6 rows
STEPS = 4


def weights(folder):
    tensors = load_file(*folder.glob("model/*.safetensors"))
    return {name: tensor.numpy().tobytes() for name, tensor in tensors.items()}


class Notes(cluster_ds.Callback):
    """Notes each event, and after step `at` returns what `then` does."""

    def __init__(self, at=None, then=lambda: True):
        self.at, self.then, self.events = at, then, []

    def on_start(self, run):
        self.events.append(("start", run.summary.steps))

    def on_plan(self, run):
        self.events.append(("plan", len(cluster_ds.load_plan(run.path).kept_rows)))

    def on_train_start(self, run):
        self.events.append(("train",))

    def on_step(self, metrics):
        self.events.append(("step", metrics.step, metrics.loss))
        return metrics.step == self.at and self.then()

    def on_evaluate(self, step, loss):
        self.events.append(("evaluate", step, loss))

    def on_end(self, run):
        self.events.append(("end", run.summary.status))
