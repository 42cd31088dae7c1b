"""The changes to transformers that last as long as the process. No other model notices them."""

import sys
from typing import Any

from transformers import AttentionInterface

from cluster_ds.models.packed.architectures import HYBRID_DECODERS
from cluster_ds.models.packed.attention import PACKED_ATTENTION, packed_attention
from cluster_ds.models.packed.recurrence import packed_kernels


def prepare_transformers(decoder: Any) -> None:
    """Lets `decoder` take packed rows."""
    # A model can choose its attention only by name, and no other model chooses this name.
    AttentionInterface.register(PACKED_ATTENTION, packed_attention)
    # A hybrid's layers call their kernels as globals of their module, and call them again when the
    # backward pass recomputes them. A call without `row_lengths` goes straight through a wrapper.
    if decoder.config.model_type in HYBRID_DECODERS:
        namespace = vars(sys.modules[type(decoder).__module__])
        namespace.update(packed_kernels(namespace))
