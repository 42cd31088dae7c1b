import copy

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.support import reference, tiny
from tests.support.commands import sweep

ROWS = [{**row, "output": f"<think>{row['output']}"} for row in tiny.ROWS[:20]]
CASES = {
    f"{method}_{tying}_z{stage}": {"peft.method": method, "model.name": tying, "zero.stage": stage}
    for method, tying, stage in [("none", "tied", 3), ("lora", "tied", 0), ("lora", "untied", 3)]
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The tokenizer has a token that the model lacks, and no pad token."""
    folder = tmp_path_factory.mktemp("added")
    tokenizer = copy.deepcopy(tiny.make_tokenizer())
    tokenizer.add_tokens(["<think>"], special_tokens=True)
    tokenizer.pad_token = None
    for name in ("tied", "untied"):
        tiny.save_model(folder / name, tie_word_embeddings=name == "tied")
        tokenizer.save_pretrained(folder / name)
    data = tiny.write_rows(folder / "rows.jsonl", ROWS)
    shared = {"data.path": data, "data.eval_path": data, "train.max_steps": 4, "optimizer.lr": 0.02}
    return sweep(2, CASES, shared, folder)


@pytest.mark.parametrize("case", CASES)
def test_an_added_token_is_learnt_and_the_result_loads(runs, case):
    run = runs[case]
    loader = AutoModelForCausalLM if case.startswith("none") else AutoPeftModelForCausalLM
    model = loader.from_pretrained(run.folder / "model")
    tokenizer = AutoTokenizer.from_pretrained(run.folder / "model")
    rows = [reference.tokens(tokenizer, row) for row in ROWS]

    assert all(tiny.VOCABULARY in labels for _, labels in rows)
    loss = torch.stack([reference.row_loss(model, *row) for row in rows]).mean().item()
    assert loss == pytest.approx(run.summary["eval_loss"], rel=1e-4)
    head = model.get_output_embeddings().weight
    assert (head[-1] - head[:-1].mean(0)).norm() > 0.1
