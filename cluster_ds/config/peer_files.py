"""Recognises the config file of another trainer, so that a job can name `cluster-ds convert`."""

import shlex
from pathlib import Path
from typing import Any

import yaml

from cluster_ds.config.user_files import as_yaml, read_text, syntax_problem
from cluster_ds.errors import UserError, first_line

AXOLOTL, LLAMA_FACTORY, LLAMA_FACTORY_V1 = "Axolotl", "LLaMA-Factory", "LLaMA-Factory v1"
TRL = "TRL"
_OF_LLAMA_FACTORY = {"stage", "finetuning_type", "template", "dataset", "cutoff_len"}


def read_peer_file(path: Path) -> Any:
    """Reads YAML or JSON as the peers do: `${…}` is text, and the last of a repeated key wins."""
    try:
        return yaml.safe_load(as_yaml(path, read_text(path)))
    except yaml.MarkedYAMLError as error:
        raise UserError(syntax_problem(path, error)) from None
    except UserError:
        raise
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise UserError(f"{path} cannot be read: {first_line(error)}. Correct it.") from None


def peer_of(content: Any) -> str | None:
    """Returns the trainer that a file is for. None of these keys is one of ours."""
    if not isinstance(content, dict):
        return None
    if "base_model" in content:
        return AXOLOTL
    if "model_name_or_path" in content:
        return LLAMA_FACTORY if _OF_LLAMA_FACTORY & content.keys() else TRL
    if isinstance(content.get("model"), str) and {"train_dataset", "peft_config"} & content.keys():
        return LLAMA_FACTORY_V1
    return None


def refuse_peer_file(path: Path) -> None:
    peer = peer_of(read_peer_file(path))
    if peer == TRL:
        raise UserError(f"{path} looks like a config file of TRL. docs/migrating.md maps its keys.")
    if peer:
        raise UserError(
            f"{path} is a config file of {peer}. Make one of ours from it, and give that:\n"
            f"  cluster-ds convert {shlex.quote(str(path))} > converted.yaml"
        )
