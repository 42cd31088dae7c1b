"""What `cluster-ds inspect` says about shared prefixes holds when its advice is followed."""

import re

from tests.support import reference, tiny
from tests.support.commands import in_process


def test_a_prefix_that_fills_the_micro_batch_gets_one_that_shares_it(model_dir, tmp_path, capfd):
    rows = [{"instruction": "red " * 100 + str(n), "output": "b"} for n in range(32)]
    tiny.write_rows(tmp_path / "rows.jsonl", rows)
    sequences = [reference.tokens(tiny.make_tokenizer(), row)[0] for row in rows]

    def output(budget):
        job = [f"model.name={model_dir}", "data.path=rows.jsonl", "train.global_batch=32", budget]
        assert in_process("inspect", *job, cwd=tmp_path) is None
        return capfd.readouterr().out

    pattern = r"(train.micro_batch_tokens=\d+) would save (\d+)% of the tokens instead of \d+%"
    ((advice, saved),) = re.findall(pattern, output("train.micro_batch_tokens=120"))
    distinct = {tuple(ids[:end]) for ids in sequences for end in range(1, len(ids) + 1)}
    most = 100 * (1 - len(distinct) / sum(map(len, sequences)))

    assert 0.9 * most <= int(saved) <= round(most)
    assert f"Shared prefixes can save {saved}% " in output(advice)
