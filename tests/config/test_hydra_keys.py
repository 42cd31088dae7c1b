"""The `hydra.*` keys do what they do under `hydra.main`, or are refused."""

import os
import re
import sys
import time

import pytest
import yaml

from tests.config.composing import jobs, refusal, values
from tests.support.commands import execute

SWEEP = """
seed: 5
hydra:
  mode: MULTIRUN
  job: {config: {override_dirname: {exclude_keys: [optimizer.lr], item_sep: "+"}}}
  sweep:
    dir: out/${hydra.job.name}
    subdir: ${hydra.job.num}/${hydra.job.override_dirname}/s${seed}
  sweeper:
    params:
      selection.k: 2,3
      optimizer.lr: choice(0.1,0.2)
      selection.r: 1,0.5
"""
PLAIN_HYDRA = """
import hydra
@hydra.main(config_path=".", config_name="my", version_base="1.3")
def main(config):
    print("job", config.optimizer.lr, hydra.core.hydra_config.HydraConfig.get().runtime.output_dir)
main()
"""


def test_a_files_sweep_has_the_jobs_and_folders_that_hydra_gives_it(write, tmp_path):
    typed = ["selection.r=0.25", "seed=0,1"]
    write(SWEEP + "selection: {k: 1, r: 1}\noptimizer: {lr: 1}\n")
    printed = execute(sys.executable, write(PLAIN_HYDRA, "my.py"), *typed, cwd=tmp_path).stdout
    found = jobs(write(SWEEP), *typed)

    assert len(found) == 8
    assert re.findall("^job (.*) (.*)$", printed, re.M) == [
        (str(job.config.optimizer.lr), f"{tmp_path}/{job.config.output_dir}/{job.subdir}")
        for job in found
    ]
    assert found[1].varied == ("selection.k=2", "optimizer.lr=0.1", "seed=1")
    assert values("my.yaml", "--run")["seed"] == values("my.yaml", "hydra.mode=RUN")["seed"] == 5


@pytest.mark.parametrize(
    ("text", "typed", "folder"),
    [
        ("hydra: {run: {dir: a}}", "", "a"),
        ("hydra.run.dir: a", "output_dir=b", "b"),
        ("output_dir: a", "hydra.run.dir=b", "b"),
        ("seed: 3", "hydra.run.dir=s${seed}", "s3"),
        ("output_dir: a\nhydra: {run: {dir: '${output_dir}'}}", "", "a"),
        ("output_dir: ${hydra:runtime.output_dir}\nhydra.sweep.dir: a", "-m", "a"),
        ("output_dir: ${hydra:job.name}", "", "my"),
        ("hydra: {run: {dir: a}, sweep: {dir: b}}", "-m", "b"),
        ("seed: 1", "hydra.mode=MULTIRUN hydra.sweep.dir=b", "b"),
    ],
)
def test_hydras_folders_are_used(write, text, typed, folder):
    assert values(write(text), *typed.split())["output_dir"] == folder


def test_the_time_is_the_same_in_every_job(monkeypatch):
    clock = iter(range(10**9, 2 * 10**9, 100))
    monkeypatch.setattr(time, "time", lambda: next(clock))
    found = jobs("-m", "seed=0,1", "hydra.sweep.dir=${now:%S%f}", "wandb.name=${now:%S%f}")

    assert (
        len({text for job in found for text in (job.config.output_dir, job.config.wandb.name)}) == 1
    )
    assert found[0].config.output_dir.isdecimal()


def test_a_file_can_set_variables_a_search_path_and_a_launcher(write, monkeypatch):
    monkeypatch.setenv("NCCL_DEBUG", "WARN")
    write("# @package _global_\nrecipe: best", "more/size/big.yaml")
    name = write("""
        defaults:
          - size: big
          - override hydra/launcher: submitit_slurm
          - override hydra/job_logging: disabled
        hydra:
          searchpath: [file://more]
          output_subdir: null
          job: {chdir: false, env_set: {NCCL_DEBUG: INFO}}
          launcher: {partition: gpu}
    """)
    (job,) = jobs(name, "-m", "hydra.launcher.nodes=2")

    assert job.config.selection.pick == "matched" and os.environ["NCCL_DEBUG"] == "INFO"
    assert set(job.sweep.launcher) == {
        "hydra/launcher=submitit_slurm",
        "hydra.launcher.nodes=2",
        "hydra.launcher.partition='gpu'",
    }
    assert "One job runs, although my.yaml sets" in jobs(name)[0].warnings[0]


def test_a_launcher_of_the_users_own_hands_on_its_keys_resolved(write):
    write("defaults: [submitit_slurm]\ngpus_per_node: ${workers}", "hydra/launcher/ours.yaml")
    (job,) = jobs(write("workers: 4"), "-m", "hydra/launcher=ours")

    assert job.sweep.launcher == ("hydra/launcher=submitit_slurm", "hydra.launcher.gpus_per_node=4")


@pytest.mark.parametrize(
    ("text", "typed", "message"),
    [
        ("hydra: {job: {chdir: true}}", "", "hydra.job.chdir=True cannot be used"),
        ("hydra: {callbacks: {a: {_target_: b}}}", "", "hydra.callbacks.a._target_ cannot"),
        ("hydra: {swep: {dir: a}}", "", "swep"),
        ("hydra: {sweeper: {params: {sed: '1,2'}}}", "-m", "sed is not a known key"),
        ("output_dir: a\nhydra.run.dir: b", "", "both name the folder"),
        ("", "hydra.verbose=true", "verbose=true shows more"),
        ("", "hydra/job_logging=stdout", "logging is not used"),
        ("", "hydra.run.dirr=a", "--cfg hydra"),
        ("", "hydra.run.dir=${nowhere}", "nowhere"),
        ("", "hydra.job.env_copy=[NO_SUCH]", "NO_SUCH"),
        ("", "hydra/sweeper=optuna", "Add -m"),
        ("", "hydra/sweeper=other", "Give one of basic, optuna"),
        ("", "-m hydra.run.dir=a", "Set hydra.sweep.dir"),
        ("", "-m hydra.sweep.dir=a,b", "Give one value"),
        ("", "-m seed=0,1 hydra.sweep.subdir=a", "gives 2 jobs the folder a"),
        ("", "-m hydra.sweep.subdir=../a", "not a folder within"),
        ("", "-m hydra/sweeper=optuna data.holdout=0", "minimises the held-out loss"),
        ("", "-m hydra/sweeper=optuna hydra.sweeper.direction=maximize", "must be minimize"),
        ("", "-m hydra/sweeper=optuna selection.k=interval(1.5,4)", "selection.k=1.5"),
        ("", "--info", "--cfg all"),
    ],
)
def test_what_cannot_take_effect_is_refused(write, text, typed, message):
    assert message in refusal(write(text), *typed.split())


def test_cfg_prints_what_hydras_flags_ask_for(capsys):
    def printed(*argv):
        assert jobs(*argv) == []
        return yaml.safe_load(capsys.readouterr().out)

    assert printed("--cfg", "job", "--resolve", "-p", "peft", "peft=lora")["method"] == "lora"
    assert printed("--cfg", "hydra", "hydra.run.dir=a")["hydra"]["run"] == {"dir": "a"}
    assert {"hydra", "seed"} < printed("--cfg", "all").keys()
