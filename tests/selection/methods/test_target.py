"""`selection=target` on made-up tasks, where it is known which rows belong to the target."""

import json
import math
import random
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch

import cluster_ds
from cluster_ds import UserError
from tests.audit.rows import descriptions, tickets
from tests.support import reference, tiny
from tests.support.commands import in_process, read_lines, sweep
from tests.support.extent import slow, some


def rows_of(task, count, seed=0):
    if task in ("add", "reverse", "label"):
        pairs = [(r["instruction"], r["output"]) for r in tiny.task_rows(task, count, seed)]
    elif task == "greek":
        generator = random.Random(seed)
        texts = ("".join(generator.choices("αβγδεζηθ", k=20)) for _ in range(2 * count))
        pairs = zip(texts, texts, strict=True)
    else:
        pairs = {"tickets": tickets, "describe": descriptions}[task](count, seed=seed)
    return [{"instruction": prompt, "output": answer} for prompt, answer in pairs]


def mix(seed=0, **counts):
    """Returns shuffled rows, and the task of each."""
    rows = [(row, task) for task, count in counts.items() for row in rows_of(task, count, seed)]
    random.Random(seed).shuffle(rows)
    return [row for row, _ in rows], np.array([task for _, task in rows])


POOL, TASKS = mix(add=100, reverse=60, label=80, describe=60)


def trained_rows(run):
    return [row for step in read_lines(run.path / "metrics.jsonl") for row in step["rows"]]


@pytest.fixture
def select(model_dir, tmp_path):
    def run(target, pool=POOL, overrides=(), **settings):
        if isinstance(target, list):
            target = tiny.write_rows(tmp_path / "target.jsonl", target)
        overrides = ["recipe=target", f"selection.target_path={target}", *overrides]
        return cluster_ds.select(pool, model_dir, overrides=overrides, **settings)

    return run


def test_the_similarity_is_the_mean_tf_idf_cosine(select):
    tokenizer, pool, target = tiny.make_tokenizer(), POOL[:80], rows_of("describe", 3, seed=1)

    def counts(row):
        ids, labels = reference.tokens(tokenizer, row)
        keys = [(labels[n] != -100, ids[n]) for n in range(2, len(ids))]
        return Counter(keys + [(*key, ids[n]) for n, key in enumerate(keys, 1)])

    blank = {"instruction": "x", "output": "z"}
    template = counts(blank) | counts(blank | {"input": "y"})
    frequency = Counter(key for row in pool for key in counts(row))

    def vector(row):
        weights = {
            key: (1 + math.log(count)) * 8 * (1 - math.log(frequency[key] + 1, len(pool) + 2))
            for key, count in counts(row).items()
            if key not in template
        }
        norms = [30**2 + sum(w**2 for k, w in weights.items() if k[0] == side) for side in (0, 1)]
        return {key: weight / math.sqrt(2 * norms[key[0]]) for key, weight in weights.items()}

    aims = list(map(vector, target))
    expected = [
        np.mean([sum(w * aim.get(key, 0) for key, w in vector(row).items()) for aim in aims])
        for row in pool
    ]
    np.testing.assert_allclose(select(target, pool).details["score"], expected, atol=1e-5)


@pytest.mark.parametrize("with_answers", [True, False])
def test_hidden_states_are_compared_by_their_position_weighted_means(
    select, model_dir, with_answers
):
    model, pool, target = reference.load(model_dir), POOL[:30], rows_of("add", 4, seed=1)

    @torch.no_grad()
    def state(row):
        ids, labels = reference.tokens(tiny.make_tokenizer(), row)
        ids = ids if with_answers else ids[: labels.count(-100)]
        hidden = model(torch.tensor([ids]), output_hidden_states=True).hidden_states[-1][0]
        return np.average(hidden[1:-1], axis=0, weights=range(1, len(ids) - 1))

    pooled, aims = (np.array(list(map(state, rows))) for rows in (pool, target))
    pooled, aims = ((each - pooled.mean(0)) / pooled.std(0) for each in (pooled, aims))
    pooled, aims = (each / np.linalg.norm(each, axis=1)[:, None] for each in (pooled, aims))
    given = target if with_answers else [{"instruction": row["instruction"]} for row in target]
    plan = select(given, pool, embedding="hidden", stop_short=False)

    np.testing.assert_allclose(plan.details["score"], pooled @ aims.mean(0), atol=1e-3)


@pytest.mark.parametrize("seed", some(0, 1, of=range(12)))
def test_a_task_is_found_whatever_its_share_and_the_budget_holds(select, seed):
    generator = random.Random(seed)
    task, *others = generator.sample(["add", "reverse", "label", "describe", "greek"], 4)
    own = generator.choice([15, 100, 300])
    pool, tasks = mix(seed, **{task: own}, **dict.fromkeys(others, 100))
    target = rows_of(task, generator.choice([10, 30, 200]), seed + 100)

    plan = select(target, pool)
    assert (tasks[plan.selected] == task).mean() > 0.9 and plan.kept.sum() > 0.7 * own
    lengths = np.array([len(reference.tokens(tiny.make_tokenizer(), row)[0]) for row in pool])
    tokens = int(lengths[plan.selected].sum() * 0.6)
    fewer = select(target, pool, budget_tokens=tokens)
    assert tokens - fewer.k * lengths.max() < lengths[fewer.selected].sum() <= tokens
    assert plan.selected[fewer.selected].all()


def test_a_pool_of_one_task_keeps_the_labels_that_the_target_lacks(select):
    pairs = tickets(600, labels=range(30))
    pool = [{"instruction": prompt, "output": label} for prompt, label in pairs]
    target = [{"instruction": p, "output": label} for p, label in tickets(20, range(30), seed=1)]

    assert len({row["output"] for row in target}) < 20
    assert select(target, pool).target_parts[0]["relevant"] == len(pool)
    kept = select(target, pool, budget=0.2).kept_rows
    assert len(kept) >= 118 and len({pool[n]["output"] for n in kept}) == 30


def test_a_few_rows_of_most_of_the_pool_do_not_pass_for_a_draw_from_all_of_it(select):
    pool, tasks = mix(describe=250, add=50)

    assert set(tasks[select(rows_of("describe", 10, 1), pool).selected]) == {"describe"}


def test_each_part_is_served_and_takes_what_another_cannot_use(select):
    target, _ = mix(1, add=24, describe=6)

    assert Counter(TASKS[select(target, budget=0.2).selected]) == {"add": 40, "describe": 20}
    plan = select(mix(1, add=6, describe=24)[0], budget=0.5)
    assert Counter(TASKS[plan.selected]) == {"add": 90, "describe": 60}
    assert sorted(part["stopped"] for part in plan.target_parts) == ["budget", "exhausted"]


def test_files_and_categories_name_the_parts(select, tmp_path):
    sums = tiny.write_rows(tmp_path / "sums.jsonl", rows_of("add", 5, 1))
    rows = tiny.task_rows("label", 5, 1) + tiny.task_rows("reverse", 5, 1)
    plan = select(f"[{sums},{tiny.write_rows(tmp_path / 'more.jsonl', rows)}]", budget=0.1)

    names = [part["name"] for part in plan.target_parts]
    assert names == ["sums.jsonl", "more.jsonl, label", "more.jsonl, reverse"]
    assert [set(TASKS[plan.kept_in(n)]) for n in range(3)] == [{"add"}, {"label"}, {"reverse"}]


def test_prompts_need_no_answers_in_any_form(select, tmp_path):
    rows = rows_of("describe", 10, 1)
    prompts = [row["instruction"] for row in rows]
    (tmp_path / "lines.txt").write_text("\n".join(prompts))
    (tmp_path / "table.csv").write_text("text\n" + "".join(f'"{text}"\n' for text in prompts))
    forms = [
        [{"messages": [{"role": "user", "content": text}]} for text in prompts],
        [{"instruction": text, "output": ""} for text in prompts],
        rows[:5] + [{"instruction": text} for text in prompts[5:]],
        tmp_path / "lines.txt",
        tmp_path / "table.csv",
    ]
    first = select([{"question": text} for text in prompts])

    assert set(TASKS[first.selected]) == {"describe"} and first.kept.sum() > 55
    assert first.target_parts[0]["example"] == [prompts[0], ""]
    for form in forms:
        np.testing.assert_allclose(select(form).details["score"], first.details["score"])


def test_a_system_prompt_is_no_similarity(select):
    system = {"system": "You are a careful assistant, and you always answer in a few plain words."}
    pool = [row | system if task == "label" else row for row, task in zip(POOL, TASKS, strict=True)]
    target = rows_of("add", 10, 1)
    with_system = select([row | system for row in target], pool)

    np.testing.assert_allclose(with_system.details["score"], select(target).details["score"])


def test_wording_that_only_the_target_has_does_not_hide_its_task(select):
    lead = "WORK THIS OUT WITH CARE; GIVE NOTHING BUT THE RESULT: "
    target = [
        row | {"instruction": lead + row["instruction"]} for row in rows_of("describe", 20, 1)
    ]
    kept = TASKS[select(target).selected]

    assert set(kept) == {"describe"} and len(kept) > 50


def test_copies_are_left_out_and_other_answers_to_a_prompt_are_not(select):
    rows = rows_of("describe", 40)
    copies = rows[:1] * 20
    copies += [rows[1] | {"instruction": f"{rows[1]['instruction']} #{n}"} for n in range(20)]
    others = [rows[2] | {"output": row["output"]} for row in rows_of("describe", 5, 2)]
    pool = rows + others + copies + rows_of("add", 100)
    plan = select(rows_of("describe", 20, 1), pool, budget=0.5)

    kept = Counter(pool[n]["output"] for n in plan.kept_rows)
    assert kept == Counter(row["output"] for row in rows + others)
    assert plan.target_parts[0]["copies"] == 40


def test_rows_that_share_their_wording_and_a_long_label_are_no_copies(select):
    lead = "You route the messages of a bank's customers. Say which team should get this one: "

    def rows(count, seed):
        return [
            {
                "instruction": lead + text,
                "output": f"Please forward this message to the team for {label}.",
            }
            for text, label in tickets(count, range(3), seed)
        ]

    assert select(rows(10, 1), rows(120, 0)).kept.sum() > 110


def test_it_stops_short_and_says_so_unless_told_to_fill_the_budget(select, log):
    target = rows_of("describe", 10, 1)

    assert select(target, budget=0.1).kept.sum() == 30 and "stops short" not in log.text
    assert select(target, budget=0.5).kept.sum() == 60
    assert "stops short of selection.budget=0.5" in log.text
    filled = select(target, budget=0.5, stop_short=False)
    assert filled.kept.sum() == 150 and filled.selected[TASKS == "describe"].all()


def test_what_nothing_resembles_is_named_or_refused(select, log):
    greek = rows_of("greek", 8)
    plan = select(rows_of("add", 20, 1) + greek)

    assert set(TASKS[plan.selected]) == {"add"}
    assert "No row of the pool resembles a part" in log.text and greek[0]["instruction"] in log.text
    with pytest.raises(UserError, match=r"No row of data\.path resembles"):
        select(greek)
    assert select(greek, budget=0.1, stop_short=False).kept.sum() == 30


@pytest.mark.parametrize("count", [1, 2])
def test_a_target_of_a_row_or_two_is_served(select, count):
    assert set(TASKS[select(rows_of("describe", count, 1), budget=0.05).selected]) == {"describe"}


def test_a_target_that_is_held_out_gets_a_warning(select, tmp_path, log):
    rows = rows_of("describe", 10, 1)
    held_out = tiny.write_rows(tmp_path / "held_out.jsonl", rows)
    overrides = [f"data.eval_path={held_out}"]

    select(rows_of("describe", 10, 2), overrides=overrides)
    assert "also held-out" not in log.text
    select(held_out, overrides=overrides)
    assert "10 of the target's 10 rows are also held-out" in log.text
    select([{"prompt": row["instruction"]} for row in rows[:7]], overrides=overrides)
    assert "7 of the target's 7 rows are also held-out" in log.text


def test_dropped_rows_are_not_kept_and_the_budget_is_of_all_rows(select):
    dropped = np.flatnonzero(TASKS == "add")[:50].tolist()
    plan = select(rows_of("add", 10, 1), budget=0.1, overrides=[f"data.drop_rows={dropped}"])

    assert plan.kept.sum() == 30 and not plan.selected[dropped].any()


def test_a_missing_target_is_refused_before_anything_loads(tmp_path):
    error = in_process("train", "recipe=target", "model.name=none", cwd=tmp_path)

    assert "selection.target_path=FILE" in error


def test_a_job_trains_on_the_kept_rows_and_reports_each_part(model_dir, tmp_path):
    rows = [rows_of("describe", 1, 1)[0] | {"instruction": "Describe <b>this</b>, that and more"}]
    rows += rows_of("describe", 9, 2) + rows_of("label", 6, 1)
    keys = {"recipe": "target", "budget": 0.1, "lr": 1, "output_dir": tmp_path / "run"}
    overrides = ["data.holdout=0.1", "train.sample_answers=0"]
    run = cluster_ds.finetune(POOL, model_dir, target=rows, overrides=overrides, **keys)

    table = pq.read_table(run.path / "selection/rows.parquet").to_pandas()
    trained = trained_rows(run)
    assert sorted(trained) == table.row[table.selected].tolist() and table.score.notna().all()
    assert set(TASKS[trained]) == {"describe", "label"}
    page, warnings = (run.path / "report.html").read_text(), " ".join(run.summary.warnings)
    assert "the budget is spent" in page and "&lt;b&gt;this" in page and "<b>this" not in page
    assert run.summary.eval_loss > run.summary.eval_loss_before
    assert "does not measure the target" in warnings and "quality on the target is unknown" in page
    assert "higher held-out loss" not in warnings and "erases" not in warnings


def test_a_job_is_not_resumed_with_another_target(model_dir, tmp_path):
    class Crash(cluster_ds.Callback):
        def on_step(self, metrics):
            if metrics.step == 2:
                raise KeyboardInterrupt

    data, target = tiny.write_rows(tmp_path / "pool.jsonl", POOL), tmp_path / "target.jsonl"
    keys = ["recipe=target", f"selection.target_path={target}", "train.sample_answers=0"]
    keys += ["train.save_every=2", "data.holdout=0"]

    def start(task, *callbacks):
        tiny.write_rows(target, rows_of(task, 10, 1))
        options = {"output_dir": tmp_path / "run", "overrides": keys, "callbacks": callbacks}
        return cluster_ds.finetune(data, model_dir, **options)

    with pytest.raises(KeyboardInterrupt):
        start("describe", Crash())
    with pytest.raises(UserError, match=r"selection\.target_path gives other rows"):
        start("add")
    assert sorted(trained_rows(start("describe"))) == np.flatnonzero(TASKS == "describe").tolist()


@slow
def test_two_workers_choose_as_one_does(select, model_dir, tmp_path):
    target = tiny.write_rows(tmp_path / "aim.jsonl", mix(1, describe=12, add=6)[0])
    shared = {
        "model.name": model_dir,
        "data.path": tiny.write_rows(tmp_path / "pool.jsonl", POOL),
        "data.eval_path": tiny.write_rows(tmp_path / "test.jsonl", mix(2, describe=5, add=3)[0]),
        "selection.method": "target",
        "selection.target_path": target,
        "selection.budget": 0.1,
        "cache_dir": "cache",
    }
    cases = {
        "tokens": {"selection.embedding": "tokens", "selection.resample": True, "train.epochs": 2},
        "hidden": {"selection.embedding": "hidden", "zero.stage": 3},
    }
    runs = sweep(2, cases, shared, tmp_path)

    for name, run in runs.items():
        plan = cluster_ds.load_plan(run.folder)
        alone = select(target, budget=0.1, embedding=name)
        np.testing.assert_allclose(plan.details["score"], alone.details["score"], atol=1e-4)
        assert plan.kept_rows.tolist() == alone.kept_rows.tolist()
    summary = json.loads((runs["tokens"].folder / "summary.json").read_text())
    assert sorted(summary["eval_rows_by_group"]) == [3, 5] and "eval_off_target" not in summary
    assert len({row for step in runs["tokens"].metrics for row in step["rows"]}) == 60
