"""Reads the rows' sources or categories as numbers, so that no row needs a string of its own."""

import numpy as np
import pyarrow as pa


def label_codes(labels: pa.ChunkedArray) -> tuple[np.ndarray, list[str]]:
    """Returns a code for each row, and the codes' labels in the order of their first rows.

    A row without a label has "".
    """
    coded = labels.fill_null("").combine_chunks().dictionary_encode()
    used = coded.indices.dictionary_encode()  # a dictionary may have the labels of other rows too
    return used.indices.to_numpy(), coded.dictionary.take(used.dictionary).to_pylist()
