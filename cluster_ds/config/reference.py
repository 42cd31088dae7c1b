"""Writes the tables of docs/configuration.md from the schema. `make docs` runs it.

A table stands between `<!-- keys: PREFIX… -->` and `<!-- end -->`. Each key goes into the table
that lists its longest dotted prefix, and `*` takes the keys that no other table does.
"""

import re
import sys
from pathlib import Path

from cluster_ds.config.fields import format_value, settings_of
from cluster_ds.config.schema import Config

_TABLE = re.compile(r"(<!-- keys: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_current_tables(page: str) -> str:
    listed = [prefix for match in _TABLE.finditer(page) for prefix in match[2].split()]

    def prefix_of(key: str) -> str:
        matching = (prefix for prefix in listed if f"{key}.".startswith(f"{prefix}."))
        return max(matching, key=len, default="*")

    def table(match: re.Match[str]) -> str:
        rows = "".join(
            f"| `{key}` | `{format_value(setting.default)}` | {setting.doc} |\n"
            for key, setting in settings_of(Config).items()
            if prefix_of(key) in match[2].split()
        )
        return f"{match[1]}\n| key | default | meaning |\n|---|---|---|\n{rows}\n{match[3]}"

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    path = Path(sys.argv[1])
    path.write_text(with_current_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
