"""Answers a few held-out prompts before and after training, for the report."""

from typing import Any

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.decoded_rows import DecodedRows
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.zero import inference_engine, is_sharded
from cluster_ds.errors import first_line
from cluster_ds.evaluation.turns import turns_of
from cluster_ds.models.generation import Generator
from cluster_ds.selection.pool import Pool

_MAX_TOKENS, _SPARE_TOKENS = 128, 16
_MAX_SECONDS = 60  # with offloaded weights, each token moves the whole model to the device
_ROWS_CONSIDERED, _BATCH = 256, 8


class SampleAnswers:
    """Generates with the job's own model, which may be sharded. Every worker must call `add`."""

    def __init__(self, config: Config, pool: Pool, tokenizer: Tokenizer) -> None:
        self._config, self._pool, self._tokenizer = config, pool, tokenizer
        held_out, count = pool.data.held_out, config.train.sample_answers
        rows = _spread(len(held_out), max(count, _ROWS_CONSIDERED) if count else 0)
        firsts = {n: next(turns_of(held_out[n], tokenizer, tokenizer.stop_ids), None) for n in rows}
        usable = [(n, turn) for n, turn in firsts.items() if turn and turn.is_whole]
        # Only a short reference shows whether the model stops in time.
        short = [(n, t) for n, t in usable if t.reference_tokens <= _MAX_TOKENS - _SPARE_TOKENS]
        usable = short if len(short) >= count else usable
        self._turns = dict(usable[n] for n in _spread(len(usable), count))
        longest = max((turn.reference_tokens for turn in self._turns.values()), default=0)
        self._limit = min(_MAX_TOKENS, longest + max(_SPARE_TOKENS, longest // 2))
        self._answers: dict[str, list[dict[str, Any]]] = {}

    def add(self, when: str) -> None:
        """Stores the model's present answers as `when`. A failure costs only the samples."""
        model, workers = self._pool.model, self._pool.workers
        if not self._turns or not (workers.is_main or is_sharded(model)):
            return
        prompts = [turn.prompt for turn in self._turns.values()]
        with (
            self._pool.clock("generate"),
            inference_engine(model, self._config) as engine,
            model.temporarily_unpacked() as plain,
        ):

            def answer_all() -> None:
                generate = Generator(plain, self._tokenizer, options={"max_time": _MAX_SECONDS})
                answers = generate(prompts, self._limit, _BATCH)
                self._answers[when] = [answer._asdict() for answer in answers]

            # DoRA reads weights outside their modules, and ZeRO-3 gathers such weights only
            # within a call of the engine.
            vars(model)["forward"] = answer_all
            try:
                engine()
            except Exception as error:
                if is_sharded(model) and not workers.try_barrier():
                    raise  # the other workers are waiting in a collective
                log.warning(f"The report lacks sample answers: {first_line(error)}")
            finally:
                del vars(model)["forward"]

    def to_record(self) -> dict[str, Any] | None:
        """Returns the content of sample_answers.json. Only rank 0 has it."""
        if "after" not in self._answers:
            return None
        pool = self._pool
        template = Template(self._config.data, pool.tokenizer.backend)
        texts = DecodedRows(pool.data.held_out, pool.tokenizer, template)
        samples = [
            {
                "row": int(pool.data.held_out.rows[index]),
                "prompt": texts[index][0],
                "reference": turn.reference,
                **{when: answers[number] for when, answers in self._answers.items()},
            }
            for number, (index, turn) in enumerate(self._turns.items())
        ]
        return {"max_new_tokens": self._limit, "samples": samples}


def _spread(total: int, count: int) -> list[int]:
    return np.linspace(0, total - 1, min(count, total)).round().astype(int).tolist()
