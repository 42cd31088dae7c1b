"""A row of several sequences is one row for the loss, the embedding, selection and the report."""

import json

import numpy as np
import pytest
import torch
from transformers import AutoTokenizer

from cluster_ds.data.examples import Example
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.models.row_gradients import row_gradients
from tests.support import reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.extent import some

# Like Qwen3's, it shows only the last turn's reasoning.
TEMPLATE = (
    "{% for m in messages %}{{ m.role }}:\n"
    "{% if loop.last and m.reasoning_content %}<think>{{ m.reasoning_content }}</think>{% endif %}"
    "{{ m.content }}</s>{% endfor %}{% if add_generation_prompt %}assistant:\n{% endif %}"
)
CHATS = [
    [
        message
        for row in tiny.ROWS[start : start + 1 + start % 4]
        for message in (
            {"role": "user", "content": row["instruction"]},
            {"role": "assistant", "content": row["output"][:20], "reasoning_content": "So."},
        )
    ]
    for start in range(18)
]
CASES = {
    **{f"split_z{s}": {"zero.stage": s, "train.micro_batch_tokens": 90} for s in some(2, 3)},
    "packed": {"train.micro_batch_tokens": 2048},
    "one_at_a_time": {"zero.stage": 3, "model.name": "bloom"},
}


def sequences(tokenizer, chat):
    """Each assistant turn's ids and labels."""
    for index in range(1, len(chat), 2):
        history = "".join(f"{m['role']}:\n{m['content']}</s>" for m in chat[:index])
        texts = history + "assistant:\n", f"<think>So.</think>{chat[index]['content']}</s>"
        context, completion = tokenizer(list(texts), add_special_tokens=False).input_ids
        yield context + completion, [-100] * len(context) + completion


def mean_over_tokens(function, model, tokenizer, chat):
    parts = list(sequences(tokenizer, chat))
    counts = [sum(label != -100 for label in labels) for _, labels in parts]
    values = (n * function(model, *part) for n, part in zip(counts, parts, strict=True))
    return sum(values) / sum(counts)


def chat_loss(model, tokenizer, chat):
    return mean_over_tokens(reference.row_loss, model, tokenizer, chat)


@pytest.fixture(scope="module")
def job(model_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("chats")
    (folder / "chat.jinja").write_text(TEMPLATE)
    rows = tiny.write_rows(folder / "rows.jsonl", [{"messages": chat} for chat in CHATS])
    return {"model.name": model_dir, "data.path": rows, "data.template": folder / "chat.jinja"}


@pytest.fixture(scope="module")
def runs(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sequences")
    tiny.save_model(folder / "bloom", "bloom")
    shared = {**job, "data.holdout": 0.2, "selection.k": 2, "selection.budget": 0.6}
    shared |= {"train.global_batch": 4, "optimizer.name": "sgd", "optimizer.lr": 0.05}
    cases = {name: {**case, "cache_dir": f"cache_{name}"} for name, case in CASES.items()}
    cases["one_at_a_time"]["model.name"] = folder / "bloom"
    return sweep(2, cases, shared, folder)


@pytest.mark.parametrize("case", CASES)
def test_the_update_and_the_held_out_loss_are_means_over_each_rows_tokens(runs, case):
    run = runs[case]
    replay, name = reference.Replay(run, CHATS, loss=chat_loss), run.config.model.name
    model, tokenizer = reference.load(name), AutoTokenizer.from_pretrained(name)
    held_out = [chat for row, chat in enumerate(CHATS) if row not in run.rows["row"]]
    before = np.mean([chat_loss(model, tokenizer, chat).item() for chat in held_out])

    assert replay.error < 1e-4
    assert [step["loss"] for step in run.metrics] == pytest.approx(replay.losses, rel=1e-5)
    assert run.summary["eval_loss_before"] == pytest.approx(before, rel=1e-5)
    assert run.summary["data"]["sequences"] == sum(len(chat) // 2 for chat in CHATS)


@pytest.mark.parametrize("case", ["split_z3", "packed"])
def test_a_row_has_one_embedding_over_all_of_its_sequences(runs, model_dir, case):
    @torch.no_grad()
    def proxy(model, input_ids, labels):
        output = model(torch.tensor([input_ids]), output_hidden_states=True)
        at = [position - 1 for position, label in enumerate(labels) if label != -100]
        p = output.logits[0, at].softmax(-1)[range(len(at)), [labels[n + 1] for n in at]]
        return ((p - 1)[:, None] * output.hidden_states[-1][0, at]).mean(0)

    run, model = runs[case], reference.load(model_dir)
    (file,) = (run.folder.parents[1] / f"cache_{case}/embeddings").glob("*.npy")
    means = [
        mean_over_tokens(proxy, model, tiny.make_tokenizer(), CHATS[r]) for r in run.rows["row"]
    ]

    assert (
        np.abs(np.load(file) - torch.nn.functional.normalize(torch.stack(means)).numpy()).max()
        < 1e-5
    )


def test_a_rows_true_gradient_covers_all_of_its_sequences():
    parts = list(sequences(tiny.make_tokenizer(), CHATS[2]))
    row = Example.of(0, [(np.array(ids), np.array(labels) != -100) for ids, labels in parts])
    plain = tiny.make_model()
    chat_loss(plain, tiny.make_tokenizer(), CHATS[2]).backward()
    found = row_gradients(PackedModel(tiny.make_model()), row, torch.device("cpu"))

    for gradient, parameter in zip(found, plain.parameters(), strict=True):
        torch.testing.assert_close(gradient, parameter.grad.flatten(), atol=1e-5, rtol=1e-4)


def test_inspect_prints_a_line_for_each_sequence(job, tmp_path, capfd):
    overrides = [f"{key}={value}" for key, value in job.items()]

    assert in_process("inspect", "inspect.jsonl=true", *overrides, cwd=tmp_path) is None
    assert [tuple(json.loads(line).values()) for line in capfd.readouterr().out.splitlines()] == [
        (row, *part)
        for row, chat in enumerate(CHATS)
        for part in sequences(tiny.make_tokenizer(), chat)
    ]


def test_the_report_shows_each_turn_once(runs):
    summary = json.loads((runs["packed"].folder / "selection/portrait.json").read_text())
    shown = [row for c in summary["clusters"] for rows in c["examples"].values() for row in rows]
    page = (runs["packed"].folder / "report.html").read_text(encoding="utf-8")

    assert max(len(row["text"]) for row in shown) > 2
    for row in shown:
        texts = [m["content"] for m in CHATS[row["row"]]]
        assert row["text"][::2] == texts[::2]
        assert row["text"][1::2] == [f"<think>So.</think>{text}" for text in texts[1::2]]
    assert page.partition('id="clusters"')[2].count("<pre>&lt;think&gt;So.") == sum(
        len(row["text"]) // 2 for row in shown
    )
