"""The target as `selection=target` reads it, in which a prompt needs no answer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.decoded_rows import DecodedRows
from cluster_ds.data.examples import Examples
from cluster_ds.data.prompt_tokens import TemplateTokens
from cluster_ds.data.serving import has_prompts
from cluster_ds.data.templates.template import Template
from cluster_ds.random_streams import LESS_TARGET
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.target.reading import read_target, take_from_tasks

_ANSWERED = 0.9  # with answers in fewer of the rows, those without would seem to be another task
_EXAMPLE_CHARACTERS = 400


@dataclass(frozen=True)
class TargetRows:
    examples: Examples
    labels: np.ndarray  # a number for each row's file and category
    origins: pa.Table
    prompts: np.ndarray  # a hash of each row's prompt
    with_answers: bool  # whether answers are compared too
    template: TemplateTokens
    texts: DecodedRows

    @classmethod
    def read(cls, config: Config, pool: Pool) -> "TargetRows":
        """Every worker must call this."""
        text_is = "prompt" if has_prompts(vars(pool.data.report)) else "document"
        read = read_target(config, pool, unanswered=text_is)
        # A target is seldom trained on, so a row that is repeated only spoils the yardstick.
        is_first = np.zeros(len(read.examples), dtype=bool)
        is_first[np.unique(read.row_hashes, return_index=True)[1]] = True
        generator = np.random.default_rng([config.seed, LESS_TARGET])
        indices, labels = take_from_tasks(read, is_first, config.selection.target_rows, generator)
        examples = read.examples.take(indices)
        answered = int(examples.trained[examples.starts + examples.lengths - 1].sum())
        if not (with_answers := answered >= _ANSWERED * len(examples)):
            log.info(
                f"{len(examples) - answered:,} of the target's {len(examples):,} rows have no "
                "answer, so only prompts are compared."
            )
        template = Template(config.data, pool.tokenizer.backend)
        tokens = TemplateTokens(template, pool.tokenizer)
        prompts = _prompt_hashes(examples, tokens)
        if overlap := np.isin(prompts, _prompt_hashes(pool.data.held_out, tokens)).sum():
            log.warning(
                f"{overlap:,} of the target's {len(examples):,} rows are also held-out rows, or "
                "have their prompts. Rows are chosen to resemble them, so the held-out loss will "
                "look better than it is. Give other rows as the target, or as data.eval_path."
            )
        texts = DecodedRows(examples, pool.tokenizer, template)
        return cls(examples, labels, read.index.take(indices), prompts, with_answers, tokens, texts)

    def describe(self, is_member: np.ndarray) -> dict[str, Any]:
        """Returns a part's size, a row of it, and the file and category that set it apart."""
        names = []
        for column in "source", "category":
            own = self.origins[column].filter(is_member).unique().drop_null().to_pylist()
            if len(own) == 1 and len(self.origins[column].unique()) > 1:
                names.append(Path(own[0]).name if column == "source" else own[0])
        example = [turn[:_EXAMPLE_CHARACTERS] for turn in self.texts[is_member.argmax()][:2]]
        return {"name": ", ".join(names), "rows": int(is_member.sum()), "example": example}


def _prompt_hashes(examples: Examples, template: TemplateTokens) -> np.ndarray:
    """Hashes what comes before each row's last answer, or all of a row of plain text."""
    hashes = []
    for row in template.without_system(examples):
        start = row.responses[-1].start if row.trained[-1] else 0
        hashes.append(xxhash.xxh3_64_intdigest(row.input_ids[: start if start > 1 else None].data))
    return np.array(hashes, dtype=np.uint64)
