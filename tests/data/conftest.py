import json

import pytest

from cluster_ds.config import Config, DataConfig
from cluster_ds.data.loading import load_data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from tests.support import tiny


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Loads `content` saved as `name`, or whatever `path` names, from an empty working folder."""
    (tmp_path / "data").mkdir()
    monkeypatch.chdir(tmp_path / "data")

    def run(content=None, name="rows.json", backend=None, context=2048, **settings):
        if content is not None:
            content = json.dumps(content) if isinstance(content, list | dict) else content
            (tmp_path / "data" / name).write_bytes(
                content if isinstance(content, bytes) else content.encode()
            )
            settings.setdefault("path", name)
        config = Config(
            data=DataConfig(**{"holdout": 0, **settings}), cache_dir=str(tmp_path / "cache")
        )
        return load_data(config, Tokenizer(backend or tiny.make_tokenizer(), context), Workers())

    return run
