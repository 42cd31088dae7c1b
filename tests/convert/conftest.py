from types import SimpleNamespace

import pytest
import yaml

from cluster_ds.config import flatten
from cluster_ds.config.arguments import parse_arguments
from cluster_ds.config.compose import compose_jobs
from tests.support.commands import in_process


@pytest.fixture
def convert(tmp_path, capfd):
    """Runs the command in `tmp_path`. Returns its error, or the composed keys, file and notes."""

    def run(content, *more, name="their.yaml"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        text = content if isinstance(content, str) else yaml.safe_dump(content)
        (tmp_path / name).write_text(text, encoding="utf-8")
        error = in_process("convert", name, *more, cwd=tmp_path)
        printed = capfd.readouterr()
        if error:
            assert not printed.out
            return error
        (tmp_path / "my.yaml").write_text(printed.out, encoding="utf-8")
        (job,) = compose_jobs(parse_arguments("test", [str(tmp_path / "my.yaml")]))
        assert not job.warnings
        notes = " ".join(printed.err.split())
        unsupported = notes.partition("Not supported:")[2]
        return SimpleNamespace(
            keys=flatten(job.config), file=printed.out, notes=notes, unsupported=unsupported
        )

    return run
