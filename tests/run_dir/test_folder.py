import pytest

from cluster_ds.config import Config
from cluster_ds.config.compose import Job
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import choose_folders


def folders(output_dir, jobs=1):
    return choose_folders([Job(Config(output_dir=output_dir), ())] * jobs, multirun=jobs > 1)


def test_runs_started_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    assert len({folders(None)[0] for _ in range(3)}) == 3
    first, second = folders(None, jobs=2)
    assert (first.name, second.name, first.parent) == ("0", "1", second.parent)


@pytest.mark.parametrize("name", ["config.yaml", "summary.json", "model"])
def test_the_users_own_files_are_never_overwritten(tmp_path, name):
    (tmp_path / "notes.txt").write_text("mine")
    assert folders(str(tmp_path)) == [tmp_path]

    (tmp_path / name).write_text("[]")
    with pytest.raises(UserError, match=f"already holds {name}"):
        folders(str(tmp_path))


def test_a_folder_that_cannot_be_made_names_the_key(tmp_path):
    (tmp_path / "file").touch()

    with pytest.raises(UserError, match="Choose another output_dir"):
        folders(str(tmp_path / "file/run"))
