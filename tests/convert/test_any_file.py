"""No value of any key ends in a traceback, or is ignored in silence."""

import json
import re

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.convert import axolotl, llama_factory, trainer_arguments
from tests.convert import test_axolotl, test_llama_factory

AXOLOTL = [
    *axolotl.TABLE.same,
    *trainer_arguments.TABLE.same,
    *re.findall(r"(?m)^\w+", test_axolotl.QLORA),
]
AXOLOTL += """max_steps warmup_ratio lr_scheduler lr_scheduler_kwargs eval_steps save_steps
save_strategy saves_per_epoch batch_size deepspeed fsdp_config plugins special_tokens test_datasets
eval_strategy
chat_template chat_template_jinja lora_target_linear lora_target_parameters lora_model_dir seed fp16
context_parallel_size gradient_checkpointing sample_packing use_wandb unheard_of""".split()  # noqa: SIM905
FACTORY = [*llama_factory.TABLE.same, *test_llama_factory.SMALLEST]
FACTORY += """finetuning_type lora_rank lora_alpha lora_target use_dora quantization_bit
template val_size cutoff_len optim
adapter_name_or_path dataset_dir eval_dataset max_samples mix_strategy interleave_probs
packing pure_bf16 bf16 report_to ray_num_workers num_train_epochs enable_thinking""".split()  # noqa: SIM905
VALUES = [None, True, False, 0, 3, 0.5, -1, 1e400, "", "lora", "epoch", "1e-5", "${a}\n#: é", "???"]
VALUES += [[], ["a"], [[1]], {"a": 1}, {1: [None]}]


@pytest.mark.parametrize(
    ("smallest", "keys"),
    [(test_axolotl.SMALLEST, AXOLOTL), (test_llama_factory.SMALLEST, FACTORY)],
    ids=["Axolotl", "LLaMA-Factory"],
)
@given(drawn=st.data())
@settings(derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
def test_a_file_composes_with_every_key_named_or_is_refused(
    convert, tmp_path, smallest, keys, drawn
):
    (tmp_path / "data").mkdir(exist_ok=True)
    (tmp_path / "data/dataset_info.json").write_text(json.dumps(test_llama_factory.INFO))
    names, values = st.sampled_from(sorted(set(keys))), st.sampled_from(VALUES)
    theirs = drawn.draw(st.dictionaries(names, values, max_size=4))
    result = convert(smallest | theirs)

    if isinstance(result, str):
        assert "their.yaml" in result
    else:
        assert [key for key in theirs if key not in result.file + result.notes] == []
