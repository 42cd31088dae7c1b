"""Decides which tokens a served model stops at, and which ones an adapter must learn to say."""

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.serving import find_stop_tokens
from cluster_ds.models.generation import own_stop_ids
from cluster_ds.models.lora import untrained_tokens
from cluster_ds.selection.pool import Pool
from cluster_ds.training.checkpoint.store import Checkpoint


def choose_stop_tokens(pool: Pool) -> list[int]:
    """Returns the tokens that end the trained turns. Every worker must call this."""
    examples, truncated = pool.data.pool, bool(pool.data.report.counts.truncated)
    tokens = pool.workers.on_main(lambda: find_stop_tokens(examples, pool.tokenizer, truncated))
    own = own_stop_ids(pool.model.transformer)
    if new := [token for token in tokens if token not in own]:
        log.info(f"The saved model will also stop at {pool.tokenizer.spell(new)}.")
    return tokens


def choose_tuned_tokens(config: Config, pool: Pool, resumed: Checkpoint | None) -> list[int]:
    """Returns the tokens whose rows an adapter tunes too. A resumed run keeps what it had."""
    tokens = untrained_tokens(pool.model, config.peft, pool.examples, pool.tokenizer, pool.workers)
    if resumed:
        tuned = list(resumed.summary.tuned_tokens)
    else:
        wanted = tokens if config.peft.tune_untrained_tokens else []
        tuned = sorted({*pool.model.tuned_tokens, *wanted})
    if tuned:
        log.info(
            f"The base model never trained {pool.tokenizer.spell(tuned)}, so their rows of the "
            "embedding and the head are tuned beside the adapter."
        )
    if frozen := [token for token in tokens if token not in tuned]:
        log.warning(
            f"The base model never trained {pool.tokenizer.spell(frozen)}, and their rows stay "
            "frozen, so the model may never learn to end its turn. A new run with "
            "peft.tune_untrained_tokens=true tunes them."
        )
    return tuned
