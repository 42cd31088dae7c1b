"""A job that could not be saved is refused before it trains, and one that can is not."""

import re

import pytest

from tests.support import forked, tiny
from tests.support.commands import Run, sweep
from tests.support.extent import slow
from tests.support.namespaces import isolated, needs_namespaces
from tests.training.test_equivalence import on_stages

JOB = {"selection.method": "full", "train.max_steps": 2, "train.sample_answers": 0}
STAGES = (0, 1, 2, 3)
BFLOAT16 = {"model.dtype": "bfloat16"}
CASES = {
    **on_stages({"float32": {}}, STAGES),
    **on_stages({"bfloat16": BFLOAT16}, STAGES),
    **on_stages({"float16": {"model.dtype": "float16"}}, STAGES),
    **on_stages({"lora": {"peft.method": "lora", "peft.r": 64}}, STAGES),
    **on_stages({"sgd": {"optimizer.name": "sgd"}}, STAGES),
    "adafactor": {**BFLOAT16, "optimizer.name": "adafactor", "optimizer.master_weights": False},
}
RECORD = """
from cluster_ds.run_dir.room import SavedSizes
estimate = SavedSizes.of
def record(config, model):
    sizes = estimate(config, model)
    open(f"{config.output_dir}/sizes", "w").write(repr(vars(sizes)))
    return sizes
SavedSizes.of = record
"""
LIMIT = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))".format
# The model has 2.4 MB, and a checkpoint 7.3 MB.
ON_A_SMALL_DISK = """
import os, shutil, sys, cluster_ds

class FillsTheDisk(cluster_ds.Callback):
    def on_step(self, metrics):
        with open("small/other", "ab") as file:
            file.write(bytes(shutil.disk_usage("small").free))

def finetune(*more, callbacks=()):
    job = {"output_dir": "small/out", "overrides": [*sys.argv[3:], *more], "callbacks": callbacks}
    cluster_ds.finetune(*sys.argv[1:3], **job).load_model()
    shutil.rmtree("small/out")

try:
    finetune("train.save_every=1", "train.max_steps=3")
except cluster_ds.UserError as error:
    print(error)
assert not os.path.exists("small/out/metrics.jsonl")
finetune("train.save_every=1", "train.max_steps=3", "train.keep_checkpoints=1")
finetune("train.save_every=2", callbacks=[FillsTheDisk()])
"""


@pytest.fixture(scope="module")
def wide_model(tmp_path_factory):
    return tiny.save_model(tmp_path_factory.mktemp("wide"), hidden_size=128, intermediate_size=700)


@pytest.fixture
def job(wide_model, data_file):
    return {**JOB, "model.name": wide_model, "data.path": data_file}


def sizes_in(folder):
    return [path.stat().st_size for path in folder.rglob("*") if path.is_file()]


@slow
def test_the_estimates_are_the_sizes_of_the_files(job, tmp_path):
    runs = sweep(2, CASES, {**job, "train.save_every": 2}, tmp_path, prelude=RECORD)

    for name, run in runs.items():
        estimates = eval((run.folder / "sizes").read_text())
        model, checkpoint = sizes_in(run.folder / "model"), sizes_in(run.folder / "checkpoints")
        actual = {"model": sum(model), "largest_model_file": max(model)}
        actual |= {"checkpoint": sum(checkpoint), "largest_checkpoint_file": max(checkpoint)}
        assert {key: estimates[key] for key in actual} == pytest.approx(actual, rel=0.1), name


def test_a_limit_on_a_files_size_is_named_and_the_advice_works(job, tmp_path):
    arguments = [*(f"{key}={value}" for key, value in job.items()), "output_dir=out"]
    arguments.append("train.save_every=1")

    def start(limit, *more, fails):
        prelude = LIMIT(limit)
        return forked.train(1, *arguments, *more, cwd=tmp_path, prelude=prelude, fails=fails).stderr

    assert re.search("The model needs a file of .* `ulimit -f unlimited`", start(10**6, fails=True))
    assert "or set train.save_every=0" in start(4 * 10**6, fails=True)
    assert not Run(tmp_path / "out").metrics
    start(4 * 10**6, "train.save_every=0", fails=False)


@slow
@needs_namespaces
def test_a_small_disk_is_refused_and_the_model_is_saved_though_it_fills_up(
    wide_model, data_file, tmp_path
):
    (tmp_path / "program.py").write_text(ON_A_SMALL_DISK)
    script = 'mkdir small; mount -t tmpfs -o size=21m tmpfs small; python program.py "$@"'
    settings = [f"{key}={value}" for key, value in JOB.items()]
    stdout = isolated(script, data_file, wide_model, *settings, cwd=tmp_path).stdout

    assert re.search("will write 2.+ has 21.+ or set train.keep_checkpoints=1", stdout)
