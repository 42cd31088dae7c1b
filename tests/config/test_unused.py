"""A key without effect is named, its advice works, and real jobs agree with the schema."""

import re
import sys
from dataclasses import fields, is_dataclass

import pytest

import cluster_ds
from cluster_ds.config import Config, ScoringConfig, flatten
from cluster_ds.config.command_settings import parse_settings
from cluster_ds.config.compose import compose_job, to_yaml
from cluster_ds.config.fields import settings_of
from cluster_ds.config.unused import unused_keys, unused_on_this_machine
from tests.api.jobs import weights
from tests.config.composing import jobs
from tests.support.extent import some

# A value other than the default for each key that some job leaves unused.
OTHER_VALUES = """
data.eval_split=dev data.holdout=0.2 data.holdout_seed=3 selection.r=0.5 selection.budget=0.5
selection.budget_tokens=500 selection.alpha=1.1 selection.k=3 selection.balance_by=category
selection.pick=core selection.weighting=false selection.restarts=2 selection.standardize=true
selection.resample=true selection.pool=1.5 selection.embedding=tokens selection.embed_model=small
selection.embed_layers=1 selection.target_path=. selection.target_rows=2 selection.stop_short=false
selection.proxy_model=small selection.ifd.warmup=true selection.ifd.clusters=2
selection.ifd.rows_per_cluster=2 selection.less.warmup_share=0.5 selection.less.epochs=1
selection.less.lr=0.1 selection.less.rank=2 selection.less.alpha=3 selection.less.dropout=0.3
selection.less.dimensions=16 selection.s2l.epochs=2 selection.s2l.lr=0.1
selection.s2l.checkpoints=2 selection.s2l.clusters=2 selection.s2l.iterations=2
train.placement=pinned train.keep_checkpoints=3 train.eval_every=1 train.sample_answers=1
train.redundancy_every=1 optimizer.beta1=0.5 optimizer.beta2=0.5 optimizer.eps=0.1
optimizer.master_weights=false peft.r=2 peft.alpha=3 peft.dropout=0.3 peft.target_modules=[q_proj]
peft.tune_untrained_tokens=false wandb.project=p wandb.entity=e wandb.name=n wandb.group=g
wandb.log_text=true inspect.rows=1 evaluate.include_path=. evaluate.limit=2 evaluate.fewshot=1
evaluate.batch_size=2 evaluate.by_cluster=false evaluate.allow_code=true evaluate.max_new_tokens=4
evaluate.test_seconds=2 evaluate.memory_gb=1 data.keep_rows=[1] selection.balance=0.5
train.batch_tokens=100 train.evals_per_epoch=2 peft.use_rslora=true peft.modules_to_save=[lm_head]
data.holdout_by=position sweep.keep_models=1
"""
CHANGED = dict(text.split("=") for text in OTHER_VALUES.split())


def warnings_of(*argv):
    return list(dict.fromkeys(warning for job in jobs(*argv) for warning in job.warnings))


@pytest.mark.parametrize(
    "overrides",
    [
        "selection.target_path=.",
        "selection=random selection.budget=0.3 selection.pick=core",
        "selection=random selection.budget=0.3 selection.k=3",
        "selection=random selection.budget=0.3 selection.embedding=tokens",
        "selection=random selection.budget=0.3 selection.pool=2",
        "selection=balanced selection.alpha=2",
        "selection=full selection.budget=0.3",
        "recipe=best selection.restarts=2",
        "selection.ifd.clusters=3",
        "selection.resample=true",
        "peft.r=16",  # the default, from a user who believes that LoRA is on
        "optimizer=adafactor optimizer.beta1=0.5",
        "zero.stage=2 model.dtype=float16 optimizer.master_weights=false",
        "data.holdout=0 train.eval_every=5",
        "data.eval_path=. data.holdout=0.1",
        "data.holdout=0 data.holdout_seed=1",
        "data.keep_rows=[3]",
        "workers=1 train.placement=pinned",
        "train.save_every=0 train.keep_checkpoints=5",
        "train.saves_per_epoch=2 train.save_every=5",
        "train.evals_per_epoch=2 train.eval_every=5",
        "train.batch_tokens=4096",
        "schedule=constant schedule.min_lr_ratio=0.1",
        "peft.modules_to_save=[lm_head]",
        "wandb.mode=disabled wandb.project=p",
        "evaluate.limit=5",
        "evaluate.suite=loss evaluate.max_new_tokens=5",
    ],
)
def test_an_unused_key_is_named_and_following_the_advice_makes_it_count(overrides):
    (warning,) = warnings_of(*overrides.split())
    key = overrides.split()[-1].split("=")[0]
    named, advice = warning.split(" has no effect on this job. It counts with ")
    first_choice = advice.split(", or ")[0]

    assert named == key
    assert not warnings_of(*overrides.split(), *re.findall(r"[\w.]+=\w+(?:\.\d+)?", first_choice))


@pytest.mark.parametrize(
    "overrides",
    [
        "recipe=magicoder selection=full",  # the user did not set the recipe's keys
        "recipe=best selection.budget=0.3",
        "selection=random selection.k=8",  # it keeps as many rows as CluSTER would
        "data.holdout=0 train.sample_answers=0 train.eval_every=null peft.dropout=0",
        "data.eval_path=. data.holdout=0",
        "-m selection=full,cluster,less selection.target_path=. selection.r=1,0.5 selection.k=3",
        "-m peft=none,lora peft.r=4,8",
        "-m hydra/sweeper=optuna selection=full,less,random selection.less.rank=4",
    ],
)
def test_a_sound_command_has_no_warning(overrides):
    assert not warnings_of(*overrides.split())


def test_a_sweep_names_once_what_none_of_its_jobs_uses():
    sweep = ["-m", "selection=full,random,cluster", "peft.r=4,8", "peft.alpha=2"]

    assert warnings_of(*sweep) == [
        "peft.r and peft.alpha have no effect on any of these jobs. They count with peft=lora, "
        "dora or qlora."
    ]


def test_a_files_keys_count_as_set_but_may_be_meant_for_another_command(write):
    shared = write("inspect: {rows: 1}\ntrain: {epochs: 2}\nselection: {resample: true}")
    edited = write(to_yaml(Config()).replace("  r: 16", "  r: 64"), "whole.yaml")
    selecting = compose_job(["train.epochs=2", "selection.resample=true"], command="select")

    assert not warnings_of(shared)
    assert "`cluster-ds inspect`" in warnings_of("inspect.rows=1")[0]
    assert warnings_of(edited)[0].startswith("peft.r has no effect")
    assert selecting.warnings == (
        "train.epochs has no effect on this job. It counts with `cluster-ds train`.",
    )


def test_what_depends_on_the_machine_is_named_once_that_is_known():
    job = compose_job(["optimizer.master_weights=false", "peft.r=2"])
    resolved = compose_job(["optimizer.master_weights=false", "model.dtype=float32"]).config

    (warning,) = unused_on_this_machine(job, resolved)
    assert warning.startswith("optimizer.master_weights has no effect")


def test_evaluate_names_its_keys_as_it_takes_them(log):
    parse_settings(ScoringConfig, "cluster-ds evaluate", ["run=r", "limit=2", "memory_gb=2"])

    assert set(log.messages) == {"memory_gb has no effect on this job. It counts with suite=code."}


def trace_reads(monkeypatch, read, schema=Config, prefix=""):
    """Notes each key that the package reads, other than to check, compare or copy a config."""
    names = {entry.name for entry in fields(schema)}

    def get(settings, name):
        module = sys._getframe(1).f_globals["__name__"]
        is_plumbing = module.startswith("cluster_ds.config") and not module.endswith("schema")
        if name in names and module.startswith("cluster_ds") and not is_plumbing:
            read.add(prefix + name)
        return object.__getattribute__(settings, name)

    monkeypatch.setattr(schema, "__getattribute__", get, raising=False)
    for entry in fields(schema):
        if is_dataclass(entry.type):
            trace_reads(monkeypatch, read, entry.type, f"{prefix}{entry.name}.")


JOBS = {
    "cluster": "",
    "full": "selection=full optimizer=sgd data.holdout=0 train.save_every=0",
    "random": "selection=random selection.budget=0.5 peft=lora optimizer=adafactor",
    "like_cluster": "selection=random selection.k=2",
    "best": "recipe=best selection.budget=0.5 train.epochs=2",
    "balanced": "selection=balanced selection.budget=0.5",
    "uniform": "selection=uniform selection.budget=0.5",
    "ifd": "selection=ifd selection.budget=0.5",
    "less": "selection=less selection.budget=0.5 selection.less.epochs=1",
    "s2l": "selection=s2l selection.budget=0.5 selection.s2l.checkpoints=2",
}
# These are read by the code that checks a config, or only where a job meets them.
READ_ELSEWHERE = {"recipe", "dry_run", "verbose", "workers", "zero.config", "doctor.gpu_gb"}
READ_ELSEWHERE |= {"inspect.rows", "inspect.jsonl", "train.keep_checkpoints", "train.check_memory"}
READ_ELSEWHERE |= {"compare.seeds", "sweep.keep_models"}
READ_ELSEWHERE |= {"selection.r"}  # it is refused beside a budget
# Each of these would be refused beside the others that a job leaves unused.
EXCLUSIVE = {"selection.r", "selection.budget_tokens", "selection.embedding", "selection.resample"}
EXCLUSIVE |= {"selection.pool", "selection.balance_by"}


@pytest.mark.parametrize("name", some("cluster", "full", of=JOBS))
def test_a_job_reads_every_other_key_and_the_unused_ones_change_nothing(
    name, model_dir, data_file, tmp_path, monkeypatch
):
    def finetune(folder, *more):
        overrides = ["wandb.mode=disabled", "train.sample_answers=0", *JOBS[name].split(), *more]
        return cluster_ds.finetune(data_file, model_dir, output_dir=folder, overrides=overrides)

    read = set()
    with monkeypatch.context() as patch:
        trace_reads(patch, read)
        plain = finetune(tmp_path / "plain")
    unused = unused_keys(plain.config, settings_of(Config))
    tried = [key for key in unused if key not in EXCLUSIVE]
    changed = finetune(tmp_path / "changed", *(f"{key}={CHANGED[key]}" for key in tried))

    unread = flatten(plain.config).keys() - read - READ_ELSEWHERE
    assert {key for key in unread if not key.startswith("data.columns.")} <= unused.keys()
    assert weights(changed.path) == weights(plain.path)
    for key in tried:
        assert any(key in warning for warning in changed.summary.warnings), key
