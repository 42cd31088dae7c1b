"""Writes the data of `make demo`: a broad pool in which one small task is what the model is for.

python examples/demo_data.py FOLDER

The task is to answer a question in JSON. Its rows are planted among functions of Python's standard
library. Ten other rows of the task are the target, and thirty more are the test.
"""

import json
import random
import sys
from pathlib import Path

from cluster_ds.data.sources.stdlib_demo import stdlib_rows


def as_chat(function: dict[str, str]) -> dict[str, object]:
    prompt = {"role": "user", "content": f"{function['instruction']}\n\n{function['input']}"}
    return {"messages": [prompt, {"role": "assistant", "content": function["output"]}]}


lines = Path(__file__).with_name("json_answers.jsonl").read_text(encoding="utf-8").splitlines()
task = [{"messages": json.loads(line)["messages"]} for line in lines]
pool = task[40:] + [as_chat(function) for function in stdlib_rows()[:500]]
random.Random(0).shuffle(pool)

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)
for name, rows in {"pool": pool, "target": task[:10], "test": task[10:40]}.items():
    text = "".join(json.dumps(row) + "\n" for row in rows)
    (folder / f"{name}.jsonl").write_text(text, encoding="utf-8")
