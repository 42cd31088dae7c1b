import threading

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.selection.row_cache import RowCache

MATRIX = np.random.default_rng(0).random((12, 5), dtype=np.float32)
BLOCK = 3


def fill(folder, stop=None):
    """Returns the cache, and the number of rows that it had before."""
    cache = RowCache(folder, "key", len(MATRIX))
    with cache.claimed("filling") as stored:
        for start in range(stored, stop or len(MATRIX), BLOCK):
            cache.append(MATRIX[start : start + BLOCK])
    return cache, stored


def test_an_interrupted_pass_keeps_its_blocks(tmp_path):
    fill(tmp_path, stop=6)
    cache, stored = fill(tmp_path)

    assert stored == 6
    assert (cache.read() == MATRIX).all()
    assert fill(tmp_path)[1] == 12


@given(st.sampled_from([".npy", ".blocks"]), st.floats(0, 0.999), st.none() | st.integers(0, 7))
def test_any_flipped_bit_or_cut_is_found_and_mended(tmp_path_factory, suffix, fraction, bit):
    folder = tmp_path_factory.mktemp("cache")
    file = fill(folder)[0].path.with_suffix(suffix)
    data = bytearray(file.read_bytes())
    position = int(fraction * len(data))
    if bit is None:
        del data[position:]
    else:
        data[position] ^= 1 << bit
    file.write_bytes(data)
    cache, stored = fill(folder)

    assert stored < 12
    assert (cache.read() == MATRIX).all()
    assert fill(folder)[1] == 12


def test_a_second_job_waits_for_the_first_and_takes_its_result(tmp_path, log):
    first, found = RowCache(tmp_path, "key", len(MATRIX)), []
    second = threading.Thread(target=lambda: found.append(fill(tmp_path)))
    with first.claimed("filling"):
        first.append(MATRIX[:6])
        second.start()
        while "Waiting for another job that is filling" not in log.text:
            assert second.is_alive()
        first.append(MATRIX[6:])
    second.join()
    ((cache, stored),) = found

    assert stored == 12
    assert (cache.read() == MATRIX).all()
