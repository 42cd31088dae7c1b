import pytest

from tests.api.jobs import SETTINGS
from tests.support import forked


@pytest.fixture(scope="session")
def command_run(model_dir, data_file, tmp_path_factory):
    """The folder of the job that the tests ask `finetune` for, as the command has run it."""
    folder = tmp_path_factory.mktemp("command")
    job = [f"model.name={model_dir}", f"data.path={data_file}", "output_dir=out"]
    forked.train(1, *job, *SETTINGS, cwd=folder)
    return folder / "out"
