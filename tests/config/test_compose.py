import re
import shlex
from dataclasses import asdict

import pytest

from cluster_ds.cli.launch_local import choose_devices
from cluster_ds.config import Config, ScoringConfig, flatten
from cluster_ds.config.command_settings import parse_settings
from cluster_ds.config.compose import to_yaml
from cluster_ds.config.layers import CONF
from cluster_ds.errors import UserError
from tests.config.composing import jobs, refusal
from tests.support.commands import CHECKOUT


def test_every_problem_is_reported_at_once():
    message = refusal(
        "selection.alpah=2",
        "selection.r=1.5",
        "train.epochs=two",
        "optimizer=lion",
        "+extra=1",
        "data.path=nowhere.json",
        "zero.stage=4",
        "lr=1",
    )

    assert message.startswith("The configuration has 8 problems")
    for part in (
        "Did you mean selection.alpha?",
        "selection.r=1.5 cannot be used",
        "train.epochs=two cannot be used",
        "adafactor, adamw, adamw_8bit, sgd",
        "extra is not a known key",
        "data.path=nowhere.json",
        "0, 1, 2, 3",
        "Did you mean optimizer.lr?",
    ):
        assert part in message


@pytest.mark.parametrize(
    "override",
    [
        "selection.r=0",
        "selection.r=nan",
        "selection.alpha=0.9",
        "selection.alpha=inf",
        "selection.k=0",
        "selection.k=2.5",
        "selection.pick=edge",
        "selection.weighting=maybe",
        "data.holdout=1",
        "data.reasoning=keep",
        "data.weights=[0.5,0.5]",
        "data.weights=[-1.0]",
        "data.encoding=base64",
        "model.dtype=fp16",
        "optimizer.lr=-1",
        "schedule.warmup=1.5",
        "train.global_batch=3",
        "train.global_batch=null",
        "zero.stage=fast",
        "zero.stage=1.0",
        "zero.stage=null",
        "train.micro_batch_tokens=0",
        "train.micro_batch_tokens=2k",
        "seed=-1",
    ],
)
def test_an_impossible_value_is_refused_by_name(override):
    assert refusal(override).startswith(override)


@pytest.mark.parametrize(
    ("argv", "advice"),
    [
        (["optimizer=adafactor", "zero.stage=1"], "zero.stage=0 .* or optimizer=adamw"),
        (["optimizer=adafactor", "zero.stage=3"], "another optimiser"),
        (["selection.r=1", "selection.budget=0.3"], "Leave one out"),
        (["selection.r=1,0.5"], "Add -m"),
        (["data.path=a.json,b.json"], r"write \[a.json,b.json\]"),
        (["zero.offload=cpu", "zero.stage=0"], "no partitions to offload"),
        (["zero.offload=cpu", "optimizer=adafactor"], "zero.offload=none, or optimizer=adamw"),
        (["zero.stage=true"], "Give auto, or a whole number: one of 0, 1, 2, 3"),
        (["peft=qlora", "zero.stage=3"], "zero.stage=2"),
        (["-m", "selection.r=interval(0,1)"], "Write them out"),
        (["-m", "workers=1,2"], "one sweep per value"),
        (["hydra.sweep.dir=x"], "Set hydra.run.dir or output_dir"),
        (["model=gpt2"], "model.name"),
        (["my.jsonl"], "KEY=VALUE"),
        (["my.yaml"], "my.yaml cannot be read"),
        (["--config-name", "nothing"], "--config-name"),
    ],
)
def test_a_refusal_names_the_way_out(argv, advice):
    assert re.search(advice, refusal(*argv))


@pytest.mark.parametrize(
    ("typed", "meant"),
    [("true", True), ("1", True), ("yes", True), ("0", False), ("0.25", 0.25), ("auto", "auto")],
)
def test_checkpointing_takes_a_share_beside_what_a_switch_takes(typed, meant):
    value = jobs(f"train.gradient_checkpointing={typed}")[0].config.train.gradient_checkpointing

    assert (value, type(value)) == (meant, type(meant))


def test_template_variables_need_no_plus_sign():
    key = "data.chat_template_kwargs"
    (job,) = jobs(f"{key}.enable_thinking=false", f"+{key}.effort=low", f"{key}.user.age=7")
    _, shared = parse_settings(ScoringConfig, "evaluate", [f"{key}.effort=low"], [key])

    assert flatten(job.config)[key] == {
        "enable_thinking": False,
        "effort": "low",
        "user": {"age": 7},
    }
    assert shared == {key: {"effort": "low"}}
    assert "messages and tools come from the rows" in refusal(f"{key}.tools=1")


def test_workers_must_match_the_launcher():
    assert "2 were started" in refusal("workers=4", started=2)


@pytest.mark.parametrize("path", ["données (1).json", "a,b.json", "it's=x.json", 'say "hi".json'])
def test_the_quoting_that_an_error_shows_works(path):
    (quoted,) = shlex.split(refusal(f"output_dir={path}").split(": ", 1)[1])

    assert jobs(quoted)[0].config.output_dir == path


def test_a_sweep_is_the_product_with_the_last_key_fastest():
    swept = jobs("--local_rank=0", "-m", "selection=cluster,random", "seed=range(2)", "workers=1")

    assert [(job.config.selection.method, job.config.seed) for job in swept] == [
        ("cluster", 0),
        ("cluster", 1),
        ("random", 0),
        ("random", 1),
    ]
    assert swept[1].varied == ("selection=cluster", "seed=1")


@pytest.mark.parametrize("file", sorted(CONF.glob("*/*.yaml")), ids=lambda file: file.stem)
def test_every_group_option_selects_itself(file, data_file):
    needed = [f"selection.target_path={data_file}"] if file.stem == "target" else []
    (job,) = jobs(f"{file.parent.name}={file.stem}", *needed)

    section = asdict(job.config)[file.parent.name]
    assert file.stem in ([section] if isinstance(section, str) else section.values())


def test_a_fault_in_a_group_of_your_own_is_named(tmp_path):
    (tmp_path / "size").mkdir()
    (tmp_path / "size/big.yaml").write_text("# @package _global_\ntrain:\n  epochs: many\n")

    assert "Give one of big" in refusal("--config-dir", str(tmp_path), "+size=bog")
    assert "'many'" in refusal("--config-dir", str(tmp_path), "+size=big")


def test_a_later_override_narrows_a_sweep():
    swept = jobs("-m", "selection=cluster,ifd,less", "seed=0,1", "selection=less")

    assert [(job.config.selection.method, job.config.seed) for job in swept] == [
        ("less", 0),
        ("less", 1),
    ]


def test_a_saved_configuration_runs_again_and_is_checked(tmp_path):
    (job,) = jobs("peft=lora", "peft.target_modules=[a,b]", "selection.budget=0.3")
    (tmp_path / "config.yaml").write_text(to_yaml(job.config))
    assert jobs("--config-path", str(tmp_path))[0].config == job.config

    (tmp_path / "config.yaml").write_text("selection:\n  alpah: 2\n")
    assert "alpah" in refusal("--config-path", str(tmp_path))


def test_a_key_that_can_be_auto_still_takes_a_number_from_the_environment(monkeypatch):
    monkeypatch.setenv("STAGE", "2")

    assert jobs()[0].config.zero.stage == "auto"
    assert jobs("zero.stage=${oc.env:STAGE}")[0].config.zero.stage == 2


def test_the_docs_list_exactly_the_keys_and_their_defaults():
    page = (CHECKOUT / "docs/configuration.md").read_text(encoding="utf-8")
    documented = dict(re.findall(r"^\| `([a-z_.0-9]+)` \| `(.*?)` \|", page, re.MULTILINE))

    assert set(documented) == set(flatten(Config()))
    assert (
        jobs(*(f"{key}={value}" for key, value in documented.items()))[0].config == jobs()[0].config
    )


def test_workers_take_the_gpus_that_are_visible():
    assert choose_devices(None, 2, "5,7") == ["5", "7"]
    assert choose_devices(1, 2, "5,7") == ["5"]
    assert choose_devices(None, 3, None) == ["0", "1", "2"]
    assert choose_devices(None, 0, None) == ["0"]
    with pytest.raises(UserError, match="only 2 GPUs"):
        choose_devices(3, 2, None)


def test_a_run_that_has_selected_is_not_refused_for_the_default_k_of_more_workers(tmp_path):
    arguments = f"output_dir={tmp_path}", "train.global_batch=16"
    assert "each of 32 clusters" in refusal(*arguments, started=32)

    (tmp_path / "selection").mkdir()
    (tmp_path / "selection/plan.json").touch()
    assert not jobs(*arguments, started=32)[0].problems
    assert "each of 32 clusters" in refusal(*arguments, "selection.k=32", started=32)
