"""Loads conversations through the product, and hands the tokens to the oracle."""

from typing import NamedTuple

from tests.data.templates.oracle import Fault


class Judgement(NamedTuple):
    faults: dict  # by the name of the row
    skipped: set  # names of rows
    notices: str


def sequences_by_row(data):
    return {
        example.row: [
            (part.input_ids.tolist(), part.trained.tolist()) for part in example.sequences
        ]
        for example in data.pool
    }


def load_rows(load, tokenizer, rows, **settings):
    """A last row that every template takes keeps the pool from being empty."""
    plain = [{"role": "user", "content": "Ready?"}, {"role": "assistant", "content": "Yes."}]
    lines = [*(row.stored() for row in rows), {"messages": plain}]
    limits = {"context": 10**6, "max_length": 10**6, "max_skipped": 1}
    return load(lines, backend=tokenizer, **limits, **settings)


def judge(load, oracle, rows, **settings):
    """Judges `rows`, which are by name."""
    data = load_rows(load, oracle.tokenizer, rows.values(), **settings)
    found, faults, skipped = sequences_by_row(data), {}, {}
    for number, (key, row) in enumerate(rows.items()):
        if number not in found:
            skipped[key] = row
        if settings.get("reasoning") == "drop":
            row = row.without_reasoning()
        try:
            oracle.check(row, found.get(number, []))
        except Fault as fault:
            faults[key] = str(fault)

    counts = data.report.counts
    assert counts.skipped_by_template + counts.skipped_incomplete == len(skipped)
    if counts.skipped_by_template:
        taken = [row for row in skipped.values() if not oracle.refuses(row)]
        again = load_rows(load, oracle.tokenizer, taken, **settings).report
        if again.counts.skipped_by_template:
            faults["blame"] = f"The template takes these rows: {again.notices}"
    return Judgement(faults, set(skipped), "\n".join(data.report.notices))
