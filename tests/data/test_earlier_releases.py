"""Rows that no key can choose again: those of a released run, and those of LESS's target."""

import pytest

from cluster_ds.config import Config, DataConfig
from cluster_ds.data.earlier_releases import as_earlier_release_read
from cluster_ds.data.tokenising import tokenise
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from tests.data.reading import expected, tokens
from tests.support import tiny

PAIRS = [{"instruction": f"Which {n}?", "output": str(n % 2)} for n in range(4)]
CARD = (
    "---\nconfigs:\n- config_name: a\n  data_files: a/*\n- config_name: b\n  data_files: b/*\n---\n"
)


@pytest.mark.parametrize("keys", [{}, {"split": "train"}, {"split": "other"}, {"subset": "a"}])
@pytest.mark.parametrize("card", ["", CARD], ids=["no card", "card"])
def test_a_released_run_gets_every_row_as_it_was(load, tmp_path, keys, card):
    more = {"choices": ["Oak", "Elm"], "is_correct": False}
    rows = [p | more | {"split": s} for p, s in zip(PAIRS, ["train", "test"] * 2, strict=True)]
    for name, part in ("a", rows[:2]), ("b", rows[2:]):
        (folder := tmp_path / "repository" / name).mkdir(parents=True)
        tiny.write_rows(folder / "rows.jsonl", part)
    (folder.parent / "README.md").write_text(card)
    settings = DataConfig(path=str(folder.parent), holdout=0, **keys)

    assert tokens(load(**vars(as_earlier_release_read(settings, 4)))) == expected(PAIRS)


def test_no_advice_about_a_target_names_the_split_of_the_training_rows(tmp_path):
    def notices(*splits, is_target=True):
        rows = [pair | {"split": split} for pair, split in zip(PAIRS, splits, strict=False)]
        tiny.write_rows(path := tmp_path / "rows.jsonl", rows)
        config = Config(data=DataConfig(path=str(path)), cache_dir=str(tmp_path / "cache"))
        tokenizer = Tokenizer(tiny.make_tokenizer(), 2048)
        return tokenise(config, tokenizer, Workers(), is_target=is_target).report.notices

    assert "data.split=dev" in notices("dev", is_target=False)[0]
    assert notices("dev") == []
    assert notices("train", "test")[0].endswith("give them as a file of their own.")
    with pytest.raises(UserError, match=r"dev, test\. To choose the rows, give them as a file"):
        notices("dev", "test")
