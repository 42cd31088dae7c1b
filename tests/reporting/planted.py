"""Copies of a stored run with other settings and results, and what `report` makes of them."""

import csv
import html
import json
import re
import shutil

import yaml
from omegaconf import OmegaConf

from tests.support.commands import CHECKOUT, in_process

STORED = CHECKOUT / "tests/stored/b50fc9c/best/finished"


def plant(folder, keys=(), digest=None, scores=None, **summary):
    """Copies the run to `folder`. A dict in `summary` is merged into the stored one."""
    shutil.copytree(STORED, folder, ignore=shutil.ignore_patterns("model"))
    config = yaml.safe_load((folder / "config.yaml").read_text())
    OmegaConf.save(OmegaConf.merge(config, OmegaConf.from_dotlist(keys)), folder / "config.yaml")
    _merge(folder / "summary.json", summary)
    if digest:
        _merge(folder / "selection/plan.json", {"origin": {"data": {"digest": digest}}})
    if scores:
        (folder / "scores.json").write_text(json.dumps({"format_version": 1, "suites": scores}))
    return folder


def _merge(file, changes):
    def merged(old, new):
        if not (isinstance(old, dict) and isinstance(new, dict)):
            return new
        return old | {key: merged(old.get(key), value) for key, value in new.items()}

    file.write_text(json.dumps(merged(json.loads(file.read_text()), changes)))


def score(suite, name, value, **asked):
    asked = {"suite": suite, "limit": None, "fewshot": None, **asked}
    return {suite: {"scores": {name: value}, "rows": 1, "asked": asked}}


def report(*folders):
    """Returns the text of the page, and the rows of the CSV if there is one."""
    assert in_process("report", *folders, cwd=folders[0]) is None
    page = "compared.html" if (folders[0] / "compared.html").exists() else "report.html"
    return page_text(folders[0] / page), csv_rows(folders[0])


def page_text(path):
    body = path.read_text().partition("<main>")[2].partition("</main>")[0]
    return " ".join(html.unescape(re.sub(r"<script.*?</script>|<[^>]*>", " ", body)).split())


def csv_rows(folder):
    file = folder / "report.csv"
    return list(csv.DictReader(file.read_text().splitlines())) if file.exists() else None
