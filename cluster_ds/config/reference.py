"""Writes the manual's tables of keys from the schema. `make docs` runs it.

A table stands between `<!-- keys: PREFIX… -->` and `<!-- end -->`. Each key goes into the table
that lists its longest dotted prefix, and `*` takes the keys that no other table does. The prefix
`generate` stands for the keys of that command.
"""

import re
import sys
from pathlib import Path

from cluster_ds.config.command_schema import GenerateConfig
from cluster_ds.config.fields import AUTO, format_value, settings_of
from cluster_ds.config.schema import Config

_TABLE = re.compile(r"(<!-- keys: (.*?) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_current_tables(page: str) -> str:
    listed = [prefix for match in _TABLE.finditer(page) for prefix in match[2].split()]

    def prefix_of(key: str) -> str:
        matching = (prefix for prefix in listed if f"{key}.".startswith(f"{prefix}."))
        return max(matching, key=len, default="*")

    def table(match: re.Match[str]) -> str:
        keys = {k: v for k, v in settings_of(Config).items() if prefix_of(k) in match[2].split()}
        rows = "".join(
            f"| `{key}` | `{AUTO if setting.has_auto else format_value(setting.default)}` "
            f"| {setting.doc} |\n"
            for key, setting in (
                settings_of(GenerateConfig) if match[2] == "generate" else keys
            ).items()
        )
        return f"{match[1]}\n| key | default | meaning |\n|---|---|---|\n{rows}\n{match[3]}"

    return _TABLE.sub(table, page)


if __name__ == "__main__":
    for path in map(Path, sys.argv[1:]):
        path.write_text(with_current_tables(path.read_text(encoding="utf-8")), encoding="utf-8")
