"""Tunes a base model under ChatML on a slice of BANKING77, and checks the model that it hands over.

python -m benchmarks.served banking77_train.csv banking77_test.csv
"""

import argparse
import csv
import json
import random
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any

from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.support.harness import print_header, print_row, scratch

CHATML = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\\n' + m.content + '<|im_end|>\\n' }}"
    "{% endfor %}{% if add_generation_prompt %}{{ '<|im_start|>assistant\\n' }}{% endif %}"
)
MAX_NEW_TOKENS, BATCH = 32, 32


def write_slice(source: Path, per_intent: int, target: Path) -> list[list[dict[str, str]]]:
    """Writes a seeded draw of equally many rows of each intent, and returns their questions."""
    by_intent, generator = defaultdict(list), random.Random(0)
    with source.open(newline="", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            by_intent[row["category"]].append(row["text"].strip())
    chats = [
        [{"role": "user", "content": text}, {"role": "assistant", "content": intent}]
        for intent, texts in by_intent.items()
        for text in generator.sample(texts, min(per_intent, len(texts)))
    ]
    target.write_text("".join(json.dumps({"messages": chat}) + "\n" for chat in chats))
    return [chat[:1] for chat in chats]


def cluster_ds(*arguments: str, cwd: Path) -> None:
    command = [sys.executable, "-m", "cluster_ds", *arguments]
    subprocess.run(command, cwd=cwd, check=True, stdout=sys.stderr)


def stored_answers(folder: Path) -> list[dict[str, Any]]:
    return list(map(json.loads, (folder / "scores/answers.jsonl").read_text().splitlines()))


def plain_answers(folder: Path, questions: list[Any]) -> list[dict[str, Any]]:
    """Uses nothing but transformers and the folder's own weights, template and stop tokens."""
    # Many CPUs emulate bfloat16 very slowly, so the weights are widened as they load.
    model = AutoModelForCausalLM.from_pretrained(folder, dtype="float32")
    tokenizer = AutoTokenizer.from_pretrained(folder, padding_side="left")
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    stops, answers = set(model.generation_config.eos_token_id), []
    for start in range(0, len(questions), BATCH):
        inputs = tokenizer.apply_chat_template(
            questions[start : start + BATCH],
            add_generation_prompt=True,
            padding=True,
            return_tensors="pt",
        )
        output = model.generate(**inputs, max_new_tokens=MAX_NEW_TOKENS, do_sample=False)
        for ids in output[:, inputs.input_ids.size(1) :].tolist():
            end = next((n for n, token in enumerate(ids) if token in stops), None)
            answers.append({"answer": tokenizer.decode(ids[:end]), "stopped": end is not None})
    return answers


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("overrides", nargs="*", help="for training, such as optimizer.lr=…")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M")
    parser.add_argument("--train-rows", type=int, default=20, help="for each of the 77 intents")
    parser.add_argument("--test-rows", type=int, default=4, help="for each intent")
    parser.add_argument("--only-tuned", action="store_true", help="skips the base and the exports")
    arguments = parser.parse_intermixed_args()

    with scratch() as folder:
        write_slice(arguments.train, arguments.train_rows, folder / "train.jsonl")
        questions = write_slice(arguments.test, arguments.test_rows, folder / "test.jsonl")
        (folder / "chatml.jinja").write_text(CHATML)
        job = [f"model.name={arguments.model}", "data.template=chatml.jinja", "cache_dir=cache"]
        job += ["data.eval_path=test.jsonl", "wandb.mode=disabled", "evaluate.suite=answers"]
        job += [f"evaluate.max_new_tokens={MAX_NEW_TOKENS}", f"evaluate.batch_size={BATCH}"]
        tuning = ["data.path=train.jsonl", "selection=full", "peft=lora", "optimizer.lr=1e-3"]
        cluster_ds("train", *job, *tuning, "output_dir=run", *arguments.overrides, cwd=folder)
        tuned = stored_answers(folder / "run")
        results = {"tuned": tuned}
        if not arguments.only_tuned:
            cluster_ds("evaluate", *job, "output_dir=base", cwd=folder)
            results = {"base": stored_answers(folder / "base"), **results}
            for name, keys in ("float32", ["dtype=float32"]), ("default", []):
                cluster_ds("export", "run=run", f"output_dir={name}", *keys, cwd=folder)
                results[f"export, {name} precision"] = plain_answers(folder / name, questions)

    print_header("model", "stops by itself", "exact match", "same answer as tuned")
    for name, answers in results.items():
        pairs = list(zip(answers, tuned, strict=True))
        counts = (
            sum(answer["stopped"] for answer in answers),
            sum(answer["answer"].strip() == row["reference"] for answer, row in pairs),
            sum(answer["answer"] == row["answer"] for answer, row in pairs),
        )
        print_row(
            name, *(f"{count} of {len(tuned)} ({count / len(tuned):.1%})" for count in counts)
        )


if __name__ == "__main__":
    main()
