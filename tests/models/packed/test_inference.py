"""The pass over many rows without gradients."""

import numpy as np
import torch

from cluster_ds.data.examples import Example, Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.inference import InferenceRunner
from cluster_ds.models.packed.model import PackedModel
from tests.support import tiny


def test_a_resumed_pass_batches_the_remaining_rows_as_the_whole_pass_did():
    # Only the later rows share a prefix, so they alone would be worth merging into one block.
    ids = np.random.default_rng(0).integers(tiny.VOCABULARY, size=(96, 40), dtype=np.int32)
    ids[64:, :38] = ids[64, :38]
    examples = Examples.of(Example(n, row, np.arange(40) > 38) for n, row in enumerate(ids))
    model = PackedModel(tiny.make_model())
    runner = InferenceRunner(model, model, Workers(), batch_tokens=64)

    def rows_in_batch(batch, scores):
        return torch.full([len(batch.lengths)], len(batch.lengths))

    whole = list(runner.map(rows_in_batch, examples, ""))
    ends = np.cumsum([len(block) for block in whole])

    assert len(whole) > 2
    for done, first in enumerate(ends, 1):
        resumed = runner.map(rows_in_batch, examples, "", first)
        assert [block.tolist() for block in resumed] == [block.tolist() for block in whole[done:]]
