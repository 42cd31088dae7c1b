"""The variables come from accelerate's own launcher code, given a real config file."""

import pytest
from accelerate.commands import launch

from tests.config.composing import jobs, refusal, values

MACHINE = "compute_environment: LOCAL_MACHINE\nnum_machines: 1\nnum_processes: 2\n"
ZERO_3 = """distributed_type: DEEPSPEED
mixed_precision: bf16
deepspeed_config:
  zero_stage: 3
  gradient_clipping: 0.3
  offload_optimizer_device: cpu
  offload_param_device: none
"""


@pytest.fixture
def launched(write, monkeypatch):
    def launch_with(text):
        monkeypatch.setattr("os.environ", dict(launch.os.environ))
        argv = ["--config_file", write(MACHINE + text, "accelerate.yaml"), "job.py"]
        arguments, *_ = launch._validate_launch_command(
            launch.launch_command_parser().parse_args(argv)
        )
        if arguments.use_deepspeed:
            arguments.deepspeed_fields_from_accelerate_config = ""
            launch.os.environ.update(launch.prepare_deepspeed_cmd_env(arguments)[1])
        else:
            launch.os.environ.update(launch.prepare_multi_gpu_env(arguments))

    return launch_with


def test_the_deepspeed_settings_are_named_as_keys_that_apply_them(launched):
    launched(ZERO_3)
    (warning,) = jobs()[0].warnings
    advice = warning.partition(" add ")[2].split()

    wanted = {"zero.stage": 3, "zero.offload": "cpu", "model.dtype": "bfloat16"}
    assert (wanted | {"train.max_grad_norm": 0.3}).items() <= values(*advice).items()
    assert not jobs(*advice)[0].warnings


def test_accumulation_points_to_the_global_batch(launched):
    launched(ZERO_3 + "  gradient_accumulation_steps: 4\n")

    assert "train.global_batch=16" in jobs()[0].warnings[1]


def test_a_plain_launch_has_no_warning(launched):
    launched("distributed_type: MULTI_GPU\nmixed_precision: 'no'\n")

    assert not jobs()[0].warnings


def test_fsdp_is_refused(launched):
    launched("distributed_type: FSDP\nfsdp_config: {fsdp_cpu_ram_efficient_loading: true}\n")

    assert "accelerate is set up for FSDP" in refusal()
