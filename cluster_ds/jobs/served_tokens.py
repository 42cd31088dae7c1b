"""Decides which tokens a served model stops at, and which ones an adapter must learn to say."""

import shlex

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.serving import find_stop_tokens, has_token_ids
from cluster_ds.models.generation import own_stop_ids
from cluster_ds.models.lora import merge_obstacle, unreachable_tokens, untrained_tokens
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.pool import Pool
from cluster_ds.training.checkpoint.store import Checkpoint


def choose_stop_tokens(pool: Pool) -> list[int]:
    """Returns the tokens that end the trained turns. Every worker must call this."""
    examples, truncated = pool.data.pool, bool(pool.data.report.counts.truncated)
    own_labels = has_token_ids(pool.data.summary())
    tokens = pool.workers.on_main(
        lambda: find_stop_tokens(examples, pool.tokenizer, truncated, own_labels)
    )
    own = own_stop_ids(pool.model.transformer)
    if new := [token for token in tokens if token not in own]:
        log.info(f"The saved model will also stop at {pool.tokenizer.spell(new)}.")
    return tokens


def choose_tuned_tokens(config: Config, pool: Pool, resumed: Checkpoint | None) -> list[int]:
    """Returns the tokens whose rows an adapter tunes too. A resumed run keeps what it had."""
    tokens = untrained_tokens(pool.model, config.peft, pool.examples, pool.tokenizer, pool.workers)
    if unreachable := unreachable_tokens(pool.model, config.peft, tokens):
        log.warning(
            f"The base model never trained {pool.tokenizer.spell(unreachable)}. The adapter tunes "
            "the embedding and not the head, so the model may never learn to end its turn. A new "
            "adapter with lm_head in peft.target_modules, or with neither of the two, can."
        )
        tokens = [token for token in tokens if token not in unreachable]
    if resumed:
        tuned = list(resumed.summary.tuned_tokens)
    else:
        wanted = tokens if config.peft.tune_untrained_tokens else []
        tuned = sorted({*pool.model.tuned_tokens, *wanted})
    if new := [token for token in tuned if token not in pool.model.tuned_tokens]:
        log.info(
            f"The base model never trained {pool.tokenizer.spell(new)}, so their rows of the "
            "embedding and the head are tuned beside the adapter."
        )
    if frozen := [token for token in tokens if token not in tuned]:
        log.warning(
            f"The base model never trained {pool.tokenizer.spell(frozen)}, and their rows stay "
            "frozen, so the model may never learn to end its turn. A new run with "
            "peft.tune_untrained_tokens=true tunes them."
        )
    if config.peft.method != "none":
        _say_how_to_serve(config, pool.model, bool(tuned))
    return tuned


def _say_how_to_serve(config: Config, model: PackedModel, has_token_rows: bool) -> None:
    """Tells the user before training if the adapter will need more than low-rank matrices."""
    if obstacle := merge_obstacle(model):
        log.warning(f"The adapter cannot be exported, because {obstacle}. Only peft can serve it.")
        return
    saved = model.causal_lm.peft_config["default"] if model.has_adapter else None
    if has_token_rows or model.has_new_embeddings:
        part = "rows of the embedding or the head"
    elif config.peft.method == "dora":
        part = "DoRA's magnitudes"
    elif config.peft.modules_to_save or (saved and (saved.modules_to_save or saved.bias != "none")):
        part = "whole layers or biases"
    else:
        return
    command = shlex.join(["cluster-ds", "export", f"run={config.output_dir}"])
    log.info(
        f"vLLM refuses an adapter that holds {part}, as this one will. To serve it there, export "
        f"the finished run: {command}"
    )
