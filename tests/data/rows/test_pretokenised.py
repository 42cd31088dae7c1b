import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.errors import UserError
from tests.data.rows.parsing import ASSISTANT, STORAGES, USER, content, parse

tokens = st.lists(st.tuples(st.integers(0, 200_000), st.booleans()), min_size=1, max_size=5)


@given(
    st.lists(tokens, min_size=1, max_size=4),
    st.sampled_from(["labels", "completion_mask", "assistant_masks", "loss_mask"]),
    st.sampled_from(["seq_lengths", "position_ids", "attention_mask"]),
    st.tuples(st.integers(0, 2), st.integers(0, 2)),
    st.sampled_from(list(STORAGES)),
)
def test_packed_and_padded_sequences_come_back(sequences, mask, bounds, padding, storage):
    def laid_out(value):
        values = [value(n, at, *t) for n, s in enumerate(sequences) for at, t in enumerate(s)]
        return [0] * padding[0] + values + [0] * padding[1]

    row = {
        "input_ids": laid_out(lambda n, at, id, on: id),
        "attention_mask": laid_out(lambda n, *_: n + 1 if bounds == "attention_mask" else 1),
        mask: laid_out(lambda n, at, id, on: (id if on else -100) if mask == "labels" else int(on)),
    }
    if bounds == "seq_lengths":
        row[bounds] = list(map(len, sequences))
    elif bounds == "position_ids":
        row[bounds] = laid_out(lambda n, at, *_: at)
    expected = [([id for id, _ in s], [False] + [on for _, on in s[1:]]) for s in sequences]
    expected = [(ids, trained) for ids, trained in expected if any(trained)]

    read = content(row, storage)
    assert (read and read.sequences) == (expected or None)


@pytest.mark.parametrize(
    ("columns", "trained"),
    [
        ({}, [False, True, True]),
        ({"labels": None}, [False, True, True]),
        ({"input_ids": [[5.0, 6.0, 7.0]]}, [False, True, True]),
        ({"loss_mask": [False, True, False]}, [False, True, False]),
        ({"labels": [5, 6, -100], "completion_mask": [0, 1, 1]}, [False, True, False]),
        ({"assistant_masks": [1, 1, 1], "completion_mask": [0, 0, 1]}, [False, False, True]),
    ],
)
def test_a_token_is_trained_unless_a_column_says_otherwise(columns, trained):
    assert content({"input_ids": [5, 6, 7]} | columns).sequences == [([5, 6, 7], trained)]


@pytest.mark.parametrize("row", [{"text": "Hi"}, {"messages": [USER, ASSISTANT]}])
def test_ids_win_unless_another_column_is_named(row):
    (name,) = row
    (with_ids, without), (notice,) = parse([row | {"input_ids": [5, 6]}, row])

    assert with_ids.content.sequences == [([5, 6], [False, True])]
    assert f"data.columns.{name}={name}" in notice
    assert content(row | {"input_ids": [5, 6]}, **{name: name}) == without.content == content(row)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"labels": [6, 7, -100]}, r"labels\[0\] is 6, but input_ids\[0\] is 5\. .*shifted"),
        ({"labels": [-100, -1, 7]}, r"labels\[1\] is -1, but input_ids\[1\] is 6\. Make"),
        ({"labels": [5, 6]}, "input_ids has 3 values, but labels has 2"),
        ({"labels": []}, "input_ids has 3 values, but labels has 0"),
        ({"labels": 1}, "labels must be a list of whole numbers"),
        ({"attention_mask": [1]}, "attention_mask has 1"),
        ({"input_ids": [5, -6]}, "must not be negative, but this row has -6"),
        ({"input_ids": [5, 6.5]}, "whole numbers, but this row has 6.5"),
        ({"input_ids": [5, None]}, "whole numbers, but this row has null"),
        ({"input_ids": [5, "a"]}, "whole numbers"),
        ({"input_ids": [5, True]}, "whole numbers"),
        ({"input_ids": [5, 2**70]}, "whole numbers"),
        ({"input_ids": "5 6"}, "whole numbers"),
        ({"loss_mask": [0, 0.5, 1]}, "whole numbers, but this row has 0.5"),
        ({"loss_mask": [0, 2, 1]}, "only 0 and 1, but this row has 2"),
        ({"seq_lengths": [2, 2]}, "adds up to 4, but input_ids has 3"),
        ({"position_ids": [0, 1, 9]}, "count up by one"),
    ],
)
def test_inconsistent_ids_are_refused(columns, message):
    with pytest.raises(UserError, match=f"row 1: .*{message}"):
        content({"input_ids": [5, 6, 7]} | columns)
