"""Tunes a tiny base model to answer under ChatML, whose <|im_end|> it would not stop at."""

import copy

from tests.support import forked, tiny
from tests.support.commands import Run

CHATML = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "{% if add_generation_prompt %}<|im_start|>assistant\n{% endif %}"
)
IM_END = tiny.VOCABULARY + 1
WORDS = ["red", "green", "blue", "stone", "river", "é水"]


def chat(*texts):
    return [{"role": ("user", "assistant")[n % 2], "content": text} for n, text in enumerate(texts)]


ROWS = [{"messages": chat(f"Say {w}.", w), "category": "say"} for w in WORDS]
ROWS += [
    {"messages": chat(f"Say {w}.", w, "Twice.", f"{w} {w}"), "category": "twice"} for w in WORDS
]
# The model has learnt all but the last two, one of which it gets half right.
HELD_OUT = [*ROWS[:2], *ROWS[-2:], {"messages": chat("Say blue.", "blue cloud"), "category": "new"}]
HELD_OUT.append({"messages": chat("Count to seven.", "7")})


def train(folder, *overrides):
    tokenizer = copy.deepcopy(tiny.make_tokenizer())
    tokenizer.add_tokens(["<|im_start|>", "<|im_end|>"], special_tokens=True)
    tokenizer.save_pretrained(folder / "base")
    tiny.make_model(vocab_size=len(tokenizer), initializer_range=0.05).save_pretrained(
        folder / "base"
    )
    (folder / "chatml.jinja").write_text(CHATML)
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    tiny.write_rows(folder / "held_out.jsonl", HELD_OUT)
    job = ["model.name=base", "data.path=rows.jsonl", "data.eval_path=held_out.jsonl"]
    job += ["data.template=chatml.jinja", "selection=full", "train.global_batch=12"]
    job += ["train.epochs=200", "optimizer.lr=0.01", "train.save_every=200", "output_dir=run"]
    result = forked.train(2, *job, *overrides, cwd=folder)
    return Run(folder / "run", result)
