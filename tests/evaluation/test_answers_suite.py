"""`suite=answers` and the report's samples hold what a plain greedy loop generates."""

import html
import json
import shutil
import statistics

import pytest
from transformers import AutoTokenizer

from tests.evaluation.scoring import evaluate, suites_in
from tests.support import chatbot, reference, tiny
from tests.support.chatbot import IM_END
from tests.support.commands import cluster_ds, read_lines, sweep
from tests.support.extent import slow, some
from tests.training.test_equivalence import LORA, on_stages

TURNS = [
    (number, row.get("category"), row["messages"][:index], message["content"])
    for number, row in enumerate(chatbot.HELD_OUT)
    for index, message in enumerate(row["messages"])
    if message["role"] == "assistant"
]


def greedy_answers(folder, weights, limit=12):
    model, tokenizer = reference.load(weights), AutoTokenizer.from_pretrained(folder / "model")
    prompts = (tokenizer.apply_chat_template(t[2], add_generation_prompt=True) for t in TURNS)
    answers = (reference.greedy(model, p.input_ids, {1, IM_END}, limit) for p in prompts)
    return [(tokenizer.decode(new), stopped) for new, stopped in answers]


def stored_answers(folder):
    return [
        (line["answer"], line["stopped"]) for line in read_lines(folder / "scores/answers.jsonl")
    ]


def test_two_workers_answer_every_turn_and_the_scores_follow(chatbot_run):
    folder = chatbot_run.folder
    answers, entry = greedy_answers(folder, folder / "model"), suites_in(folder)["answers"]
    matches = [text.strip() == turn[3] for (text, _), turn in zip(answers, TURNS, strict=True)]
    groups = {group["name"]: group for group in entry["groups"]["category"]}

    assert stored_answers(folder) == answers
    assert (
        entry["exact_match"] == entry["scores"]["exact_match"] == statistics.fmean(matches) == 0.75
    )
    assert entry["stopped"] == statistics.fmean(stopped for _, stopped in answers)
    assert (entry["rows"], entry["answers"]) == (6, 8)
    assert {name: group["rows"] for name, group in groups.items()} == {
        "(none)": 1,
        "new": 1,
        "say": 2,
        "twice": 4,
    }
    assert (groups["new"]["exact_match"], groups["new"]["f1"]) == (0, pytest.approx(2 / 3))
    assert "exact_match  0.7500" in chatbot_run.result.stdout


@slow
def test_the_command_starts_workers_of_its_own_for_an_untuned_model(chatbot_run, tmp_path):
    home = chatbot_run.folder.parent
    job = ["model.name=base", "data.template=chatml.jinja", "data.eval_path=held_out.jsonl"]
    job += ["suite=answers,loss", "max_new_tokens=12", "workers=2", f"output_dir={tmp_path}"]
    result = cluster_ds("evaluate", *job, cwd=home)

    assert "rank 0's share" in result.stderr
    assert stored_answers(tmp_path) == greedy_answers(chatbot_run.folder, home / "base")
    assert suites_in(tmp_path)["loss"]["scores"]["loss"] == pytest.approx(
        chatbot_run.summary["eval_loss_before"], rel=1e-5
    )


def test_the_report_has_answers_from_before_and_after_and_a_verdict_on_them(chatbot_run):
    folder = chatbot_run.folder
    stored = json.loads((folder / "sample_answers.json").read_text())
    page = " ".join(html.unescape((folder / "report.html").read_text(encoding="utf-8")).split())
    limit, rows = stored["max_new_tokens"], [turn[0] for turn in TURNS]

    assert len(stored["samples"]) == 3
    for when, weights in ("before", folder.parent / "base"), ("after", folder / "model"):
        answers = greedy_answers(folder, weights, limit)
        for sample in stored["samples"]:
            first = rows.index(sample["row"])
            assert tuple(sample[when].values()) == answers[first]
            assert (sample["prompt"], sample["reference"]) == (
                TURNS[first][2][0]["content"],
                TURNS[first][3],
            )
    assert "after tuning</small><pre>red</pre>" in page
    assert "Of its 8 held-out answers, 75.0% match exactly" in page


def test_sharded_workers_give_the_same_samples(model_dir, data_file, tmp_path):
    shared = {"model.name": model_dir, "data.path": data_file, "selection.method": "full"}
    shared |= {
        "optimizer.name": "sgd",
        "optimizer.lr": 0.1,
        "train.max_steps": 2,
        "train.sample_answers": 3,
    }
    cases = {**on_stages({"full": {}}, some()), **on_stages({"lora": LORA}, some(3))}
    tokenizer = AutoTokenizer.from_pretrained(model_dir)

    for run in sweep(2, cases, shared, tmp_path).values():
        stored = json.loads((run.folder / "sample_answers.json").read_text())
        models = {"before": reference.load(model_dir), "after": reference.load_tuned(run)}
        for sample in stored["samples"]:
            ids, labels = reference.tokens(tokenizer, tiny.ROWS[sample["row"]])
            prompt = ids[: labels.count(-100)]
            for when, model in models.items():
                new, _ = reference.greedy(model, prompt, {1}, stored["max_new_tokens"])
                assert sample[when]["text"] == tokenizer.decode(new)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["suite=answers", "data.eval_path=text.jsonl"], "are plain text or truncated"),
        (["suite=loss", "data.eval_path=text.jsonl", "workers=2"], "Only suite=answers runs on"),
        (["suite=answers"], "suite=answers needs rows"),
    ],
)
def test_what_cannot_be_answered_says_why(model_dir, tmp_path, arguments, message):
    shutil.copytree(model_dir, tmp_path / "model")
    tiny.write_rows(tmp_path / "text.jsonl", [{"text": "red river stone"}])

    assert message in evaluate("model.name=model", *arguments, cwd=tmp_path)
