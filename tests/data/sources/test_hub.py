"""Hub ids, through the real clients and a small hub of our own on loopback."""

import hashlib
import json
import re
import sys

import pytest

from tests.data.reading import expected
from tests.support import hub
from tests.support.commands import execute

MAIN, OLD = "a" * 40, "b" * 40
COMMITS = {"main": MAIN, "v1": OLD, MAIN: MAIN, OLD: OLD}
FILES = {
    MAIN: {"train.csv": b"question,answer\nNA,007\nb,c\n", "test.csv": b"question,answer\nd,e\n"},
    OLD: {"train.csv": b"question,answer\nold,row\n"},
}


class Hub(hub.Handler):
    def do_GET(self):
        path = self.route
        if match := re.fullmatch(
            r"/api/datasets/me/rows(?:/(revision|tree|paths-info)/(\w+)/?)?", path
        ):
            commit = COMMITS[match[2] or "main"]
            files = [
                {"type": "file", "path": n, "size": len(c), "oid": n}
                for n, c in FILES[commit].items()
            ]
            info = {
                "id": "me/rows",
                "sha": commit,
                "siblings": [{"rfilename": n} for n in FILES[commit]],
            }
            return self.reply(
                200, json.dumps(files if match[1] in ("tree", "paths-info") else info).encode()
            )
        if match := re.fullmatch(r"/datasets/me/rows/resolve/(\w+)/(.+)", path):
            headers = {"X-Repo-Commit": COMMITS[match[1]]}
            if (content := FILES[COMMITS[match[1]]].get(match[2])) is not None:
                return self.reply(
                    200, content, {**headers, "ETag": hashlib.sha1(content).hexdigest()}
                )
            return self.reply(404, b"", {**headers, "X-Error-Code": "EntryNotFound"})
        if "me/rows" in path:
            return self.reply(404, b"", {"X-Error-Code": "EntryNotFound"})
        if "me/gated" in path:
            return self.reply(403, b"", {"X-Error-Code": "GatedRepo"})
        return self.reply(404, b"", {"X-Error-Code": "RepoNotFound"})

    do_HEAD = do_POST = do_GET


# One process for all the cases, since the hub's address is read as the libraries are imported.
SCRIPT = """
import json, sys, datasets
from cluster_ds import cli
datasets.config.USE_PARQUET_EXPORT = False  # it would ask a server other than the hub
for case in json.loads(sys.argv[2]):
    sys.argv[1:] = ["inspect", "inspect.jsonl=true", MODEL, *case.split()]
    try:
        cli.main()
    except SystemExit as error:
        print(json.dumps(str(error)))
    print("---", flush=True)
"""
ROWS = {
    "data.path=me/rows": [("NA", "007"), ("b", "c")],
    "data.path=me/rows data.split=test": [("d", "e")],
    "data.path=me/rows data.revision=v1": [("old", "row")],
    "data.path=me/rows data.revision=v1 data.split='train[:1]'": [("old", "row")],
}
ERRORS = {
    "data.path=me/rows data.split=dev": "parts: train, test",
    "data.path=me/rose": "me/rose is not a path .* cannot be read from the hub",
    "model.name=me/gated": "is gated. Ask for access .* `hf auth login`",
    "model.name=me/misspelt": "neither a folder nor a model on the hub. Check the spelling",
}


@pytest.fixture(scope="module")
def printed(model_dir, tmp_path_factory):
    home, cases = tmp_path_factory.mktemp("hub"), [*ROWS, *ERRORS]
    with hub.serving(Hub, home) as env:
        script = SCRIPT.replace("MODEL", repr(f"model.name={model_dir}"))
        result = execute(sys.executable, "-c", script, "", json.dumps(cases), cwd=home, env=env)
    outputs = (list(map(json.loads, part.splitlines())) for part in result.stdout.split("---\n"))
    return dict(zip(cases, outputs, strict=False))


@pytest.mark.parametrize("case", ROWS)
def test_a_data_set_is_read_at_its_split_and_revision(printed, case):
    wanted = expected(
        [{"instruction": question, "output": answer} for question, answer in ROWS[case]]
    )

    assert printed[case] == [
        {"row": n, "input_ids": i, "labels": t} for n, (i, t) in enumerate(wanted)
    ]


@pytest.mark.parametrize("case", ERRORS)
def test_what_the_hub_does_not_serve_gets_one_line(printed, case):
    (message,) = printed[case]

    assert re.search(ERRORS[case], message)
    assert "\n" not in message
