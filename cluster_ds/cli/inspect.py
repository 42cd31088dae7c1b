"""`cluster-ds inspect`: how rows are read and which tokens are trained. No weights are loaded."""

import itertools
import json
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import TYPE_CHECKING

import numpy as np

from cluster_ds.config import AUTO, Config
from cluster_ds.console import format_table, log, printable, quiet_libraries
from cluster_ds.data.examples import Example
from cluster_ds.data.prefixes import with_prompts_trained
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError

if TYPE_CHECKING:
    from cluster_ds.data.loading import Data

_SEQUENCES_SHOWN = 4


def inspect(config: Config) -> None:
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.data.loading import data_warnings, describe_data

        # The overview has the warnings, so they are logged only without it.
        data, tokenizer = read_for_viewing(config, log_warnings=config.inspect.jsonl)
        if config.inspect.jsonl:
            rows = _as_trained(data.usable, config)
            lines = (_as_json(sequence) for row in rows for sequence in row.sequences)
        else:
            from cluster_ds.selection.groups.advice import recipe_advice

            advice = recipe_advice(data.pool, data.origins)
            overview = [*describe_data(data), *(f"Warning: {w}" for w in data_warnings(data))]
            overview += [_token_table(data, config), *_sharing(config, data)]
            overview.append(f"\nThis data suits {advice}")
            overview.append("`cluster-ds audit` with the same keys looks for faulty rows.")
            overview += _sample_rows(data, tokenizer, config)
            lines = (printable(line) for line in overview)
        stdout.writelines(f"{line}\n" for line in lines)


def read_for_viewing(config: Config, log_warnings: bool) -> tuple["Data", Tokenizer]:
    """Reads a job's data in this process. It goes on as long as any row is usable."""
    from cluster_ds.data.loading import data_warnings, read_data, skipped_rows_problem
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.hub import load_tokenizer

    tokenizer = load_tokenizer(config.model)
    data = read_data(config, tokenizer, Workers())
    if log_warnings or not len(data.usable):
        for warning in data_warnings(data):
            log.warning(warning)
    if problem := skipped_rows_problem(data, config.data.max_skipped):
        if not len(data.usable):
            raise UserError(problem)
        log.warning(f"Training would stop here. {problem}")
    return data, tokenizer


def _as_trained(rows: Iterable[Example], config: Config) -> Iterable[Example]:
    return map(with_prompts_trained, rows) if config.data.train_on_prompt else rows


def _as_json(example: Example) -> str:
    input_ids, labels = example.input_ids.tolist(), example.labels.tolist()
    return json.dumps({"row": example.row, "input_ids": input_ids, "labels": labels})


def _token_table(data: "Data", config: Config) -> str:
    rows = [["Tokens", "total", "min", "median", "95%", "max"]]
    by_name = {"all": data.usable.lengths, "trained": data.usable.trained_counts}
    if config.data.train_on_prompt:
        trained = [row.trained.sum() for row in _as_trained(data.usable, config)]
        by_name |= {"trained": np.array(trained), "in responses": by_name["trained"]}
    if data.report.truncation.rows_cut:
        by_name["sequences before cutting"] = data.report.truncation.lengths
    for name, lengths in by_name.items():
        numbers = [lengths.sum(), *np.percentile(lengths, [0, 50, 95, 100])]
        rows.append([name, *(f"{number:,.0f}" for number in numbers)])
    return f"\n{format_table(rows)}"


def _sharing(config: Config, data: "Data") -> Iterator[str]:
    """Yields what shared prefixes save in training, as far as the model's config tells."""
    from cluster_ds.models.hub import load_hf_config
    from cluster_ds.models.packed import architectures
    from cluster_ds.models.packed.support_check import length_dependent_positions
    from cluster_ds.models.packed.workload import computed_share, larger_budget_advice

    train, workers = config.train, config.workers or 1
    budget = train.micro_batch_tokens
    budget = Config().train.micro_batch_tokens if budget == AUTO else budget
    saved = 1 - computed_share(data.usable, train.planned_batch, workers, budget)
    noun = "worker" if workers == 1 else "workers"
    step = f"a step of {train.planned_batch:,} rows on {workers} {noun}"
    if advice := larger_budget_advice(data.usable, train.planned_batch, workers, budget):
        yield f"\n{advice} That is for {step}."
    else:
        yield f"\nShared prefixes can save {saved:.0%} of the tokens in {step}."
        if round(saved, 2) == 0:
            return
    hf_config = load_hf_config(config.model)
    settings = hf_config.get_text_config()
    dropout = architectures.noise_in(settings)
    if config.peft.method != "none" and config.peft.dropout:
        dropout = f"peft.dropout={config.peft.dropout}"
    tested = architectures.KNOWN_ARCHITECTURES
    if train.share_prefixes is False:
        yield "train.share_prefixes=false turns that off."
    elif settings.model_type in architectures.HYBRID_DECODERS:
        yield "This model cannot share them, because it carries state from token to token."
    elif reason := length_dependent_positions(hf_config, data.longest_row):
        yield f"This model cannot share them, because {reason}."
    elif dropout and train.share_prefixes == AUTO:
        yield architectures.dropout_note(dropout)
    elif hf_config.model_type not in tested:
        yield "That needs packed rows, and a job checks at its start whether this model takes them."


def _sample_rows(data: "Data", tokenizer: Tokenizer, config: Config) -> Iterator[str]:
    """Yields `inspect.rows` rows with their trained tokens marked."""
    examples, rows = data.usable, config.inspect.rows
    # Show the first row of each source, and fill up with the first rows of the whole data set.
    counts = np.array([source["read"] for source in data.report.sources])
    starts = examples.rows.searchsorted(counts.cumsum() - counts)
    first_rows = starts[starts < len(examples)].tolist()
    shown = list(dict.fromkeys([*first_rows, *range(min(rows, len(examples)))]))[:rows]
    for example in _as_trained(map(examples.__getitem__, sorted(shown)), config):
        sequences = example.sequences
        for number, sequence in enumerate(sequences[:_SEQUENCES_SHOWN], 1):
            part = f", sequence {number} of {len(sequences):,}" if example.cuts else ""
            yield f"\n── row {example.row}{part}: trained tokens are ⟦in brackets⟧ ──"
            yield "".join(_mark_trained_spans(sequence, tokenizer))


def _mark_trained_spans(example: Example, tokenizer: Tokenizer) -> Iterator[str]:
    """Yields the decoded text in pieces, with brackets around the trained spans."""
    tokens = zip(example.trained, example.input_ids.tolist(), strict=True)
    for trained, run in itertools.groupby(tokens, key=itemgetter(0)):
        text = tokenizer.backend.decode([token for _, token in run])
        yield f"⟦{text}⟧" if trained else text
