"""`cluster-ds inspect`: how rows are read and which tokens are trained. No weights are loaded."""

import itertools
import json
from collections.abc import Iterator
from operator import itemgetter

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import printable, quiet_libraries, start_log
from cluster_ds.data.examples import Example
from cluster_ds.data.loading import Source, load_source
from cluster_ds.data.tokenizer import Tokenizer


def inspect(config: Config) -> None:
    start_log(speaks=not config.inspect.jsonl)
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.models.pretrained import load_tokenizer

        tokenizer = load_tokenizer(config.model)
        source = load_source(config.data.path, config.data.max_rows, config.data, tokenizer)
        if config.inspect.jsonl:
            lines = map(_as_json, source.examples)
        else:
            lines = map(printable, _overview(source, tokenizer, config.inspect.rows))
        stdout.writelines(f"{line}\n" for line in lines)


def _as_json(example: Example) -> str:
    input_ids, labels = example.input_ids.tolist(), example.labels.tolist()
    return json.dumps({"row": example.row, "input_ids": input_ids, "labels": labels})


def _overview(source: Source, tokenizer: Tokenizer, rows: int) -> Iterator[str]:
    examples = source.examples
    yield f"Source    {source.name}"
    yield f"Columns   {source.shape}"
    yield f"Rows      {source.counts}"
    yield f"\nTokens{'total':>14}{'min':>8}{'median':>8}{'95%':>8}{'max':>8}"
    trained = np.add.reduceat(examples.trained, examples.starts, dtype=np.int64)
    for name, lengths in ("all", examples.lengths), ("trained", trained):
        spread = "".join(f"{n:8,.0f}" for n in np.percentile(lengths, [0, 50, 95, 100]))
        yield f"{name:<8}{lengths.sum():12,}{spread}"
    for example in itertools.islice(examples, rows):
        yield f"\n── row {example.row}: trained tokens are ⟦in brackets⟧ ──"
        yield "".join(_marked(example, tokenizer))


def _marked(example: Example, tokenizer: Tokenizer) -> Iterator[str]:
    tokens = zip(example.trained, example.input_ids.tolist(), strict=True)
    for trained, run in itertools.groupby(tokens, key=itemgetter(0)):
        text = tokenizer.backend.decode([token for _, token in run])
        yield f"⟦{text}⟧" if trained else text
