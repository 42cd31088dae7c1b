"""The keys that a message about columns gives do what it says."""

import re
import shlex

import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

from cluster_ds.errors import UserError
from tests.data.rows.parsing import content, parse


def keys_in(message):
    """Reads the overrides as a shell and then Hydra would."""
    found = re.findall(r"""'data\.columns\.\w+=[^']*'|data\.columns\.\w+=\w+(?:\.\w+)*""", message)
    overrides = OverridesParser.create().parse_overrides(shlex.split(" ".join(found)))
    return {o.key_or_group.removeprefix("data.columns."): o.value() for o in overrides}


@pytest.mark.parametrize(
    "row",
    [
        {"completion": "Ho", "category": "Hi"},
        {"category": "Ho", "prompt": "Hi"},
        {"my text": "Hi", "null": "Ho"},
        {"id": 1, "data": {"question": "Hi", "answer": "Ho"}},
    ],
)
def test_unknown_columns_are_read_with_the_keys_that_the_error_gives(row):
    with pytest.raises(UserError) as error:
        content(row)

    assert content(row, **keys_in(str(error.value))) == content({"query": "Hi", "response": "Ho"})


def test_an_only_column_is_offered_as_text():
    with pytest.raises(UserError) as error:
        content({"completion": "Ho"})

    assert content({"completion": "Ho"}, **keys_in(str(error.value))) == "Ho"


@pytest.mark.parametrize("column", ["passage", "Answer", "thinking", "system_message", "text"])
def test_an_unused_column_is_read_with_the_key_that_the_warning_gives(column):
    row = {"instruction": "Hi", "output": "Ho", column: "More"}
    _, (notice,) = parse([row])
    (parsed,), notices = parse([row], **keys_in(notice))

    assert "More" in str(parsed.content)
    assert notices == []
