import compileall
import logging
import os
import sysconfig
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.update(WANDB_MODE="disabled", WANDB_ERROR_REPORTING="false", HF_HUB_OFFLINE="1")
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
# Tests run side by side on tiny models, where a second thread only waits for a core.
os.environ["OMP_NUM_THREADS"] = "1"
# As in an activated environment, where the launch scripts find `deepspeed` and `python`.
os.environ["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])

from tests.support import tiny

# Once for the hundreds of workers, also where Python is told to write no bytecode.
compileall.compile_dir(Path(__file__).parent.parent / "cluster_ds", quiet=1)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def _private_cache(tmp_path_factory):
    # No job may need a compiler, so every build of an op would start afresh, and fail.
    os.environ.update(TORCH_EXTENSIONS_DIR=str(tmp_path_factory.mktemp("ops")), CXX="/no/compiler")
    os.environ["WANDB_DATA_DIR"] = str(tmp_path_factory.mktemp("wandb"))
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def model_dir(tmp_path_factory):
    """A tiny Llama with tied embeddings, whose padding is its EOS."""
    return tiny.save_model(tmp_path_factory.mktemp("llama"))


@pytest.fixture(scope="session")
def data_file(tmp_path_factory):
    return tiny.write_rows(tmp_path_factory.mktemp("data") / "rows.jsonl", tiny.ROWS)


@pytest.fixture(scope="session")
def tokenizer(model_dir):
    from cluster_ds.config import ModelConfig
    from cluster_ds.models.hub import load_tokenizer

    return load_tokenizer(ModelConfig(name=str(model_dir)))


@pytest.fixture
def log(caplog):
    """What cluster_ds logs."""
    logger = logging.getLogger("cluster_ds")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, logger="cluster_ds"):
        yield caplog
    logger.removeHandler(caplog.handler)


@pytest.fixture(scope="session")
def chatbot_run(tmp_path_factory):
    """A run whose model answers and stops, and which two workers have scored."""
    from tests.support import chatbot

    scoring = ["evaluate.suite=answers", "evaluate.max_new_tokens=12", "evaluate.batch_size=3"]
    return chatbot.train(tmp_path_factory.mktemp("chatbot"), *scoring)
