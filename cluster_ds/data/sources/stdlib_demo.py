"""The built-in demo data, whose task is to write a function from its signature and docstring.

The functions come from the source of the running Python's standard library, which is parsed and
never imported.
"""

import ast
import random
import sysconfig
import textwrap
import tokenize
from collections.abc import Iterator
from pathlib import Path

from cluster_ds.errors import UserError

_MODULES = """
    _pydecimal _pyio asyncio calendar collections configparser difflib email fractions ftplib http
    imaplib inspect ipaddress logging mailbox pathlib pydoc smtplib statistics tarfile threading
    unittest urllib
"""
# Short rows keep the demo quick.
_MAX_DOCSTRING, _MIN_BODY, _MAX_BODY = 200, 20, 240


def stdlib_rows() -> list[dict[str, str]]:
    root = Path(sysconfig.get_path("stdlib"))
    rows = [
        {**row, "category": module}
        for module in _MODULES.split()
        for file in [*root.glob(f"{module}.py"), *sorted(root.glob(f"{module}/*.py"))]
        for row in _functions(file)
    ]
    if not rows:
        raise UserError(f"This Python has no library source in {root}. Set data.path to a file.")
    random.Random(0).shuffle(rows)  # so that the first rows are a fair sample
    return rows


def _functions(file: Path) -> Iterator[dict[str, str]]:
    with tokenize.open(file) as stream:
        source = stream.read()
    lines = source.split("\n")
    for node in ast.walk(ast.parse(source)):
        if not isinstance(node, ast.FunctionDef) or not (docstring := ast.get_docstring(node)):
            continue
        summary = " ".join(docstring.split("\n\n")[0].split())
        body = textwrap.dedent("\n".join(lines[node.body[0].end_lineno : node.end_lineno])).strip()
        if len(summary) <= _MAX_DOCSTRING and _MIN_BODY <= len(body) <= _MAX_BODY:
            signature = f"def {node.name}({ast.unparse(node.args)}):"
            yield {"instruction": summary, "input": signature, "output": body}
