"""Which files a folder or a pattern gives."""

import gzip

import pytest

from cluster_ds.config import DataConfig
from cluster_ds.data.sources.find import find_sources
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.data.sources.splits import Split
from cluster_ds.errors import UserError

ABOUT = ["README.md", "readme_fr.txt", "LICENSE", "LICENSE-MIT.txt", "requirements.txt"]


@pytest.fixture
def find(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(names, paths="d", held_out=False):
        for name in names:
            (file := tmp_path / "d" / name).parent.mkdir(parents=True, exist_ok=True)
            file.write_text("Words.")
        return find_sources(paths, Split(None, held_out), DataConfig())

    return run


def names(sources):
    return [source.name.removeprefix("d/") for source in sources]


@pytest.mark.parametrize("path", ["d", "d/*"])
def test_text_files_are_taken_where_there_is_no_other_data(find, path):
    documents = ["a2.md", "a10.txt.gz", "license-to-fly.md", "notice.text"]

    assert names(find([*ABOUT, *documents], path)) == documents


@pytest.mark.parametrize("path", ["d", "d/*"])
def test_text_files_beside_other_data_are_left_out_with_a_warning(find, log, path):
    assert names(find([*ABOUT, "rows.csv"], path)) == ["rows.csv"]
    assert "leaving out" not in log.text
    assert names(find(["notes.md"], path)) == ["rows.csv"]
    assert "leaving out notes.md, because" in log.text


def test_a_readme_is_read_only_when_it_is_named(find):
    for path, message in ("d", "holds no data"), ("d/*.md", "matches only README.md"):
        with pytest.raises(UserError, match=message):
            find(ABOUT, path)
    assert names(find([], "d/README.md")) == ["README.md"]


@pytest.mark.parametrize(
    ("training", "held_out"),
    [
        (["more.txt", "train.txt"], ["test.txt"]),
        (["wiki.train-1.txt", "wiki.train-2.txt"], ["wiki.valid.txt"]),
        (["train/a.md", "train/test-driven-design.md"], ["test/b.md"]),
        (["training.txt"], ["dev.txt"]),
    ],
)
def test_text_files_that_differ_only_in_a_splits_name_are_splits(find, training, held_out):
    assert names(find(training + held_out)) == training
    assert names(find([], held_out=True)) == held_out


@pytest.mark.parametrize(
    "documents",
    [
        ["how-to-train-a-dog.md", "test-driven-design.md"],
        ["dev.md", "install.md", "training.md"],
        ["dev/setup.md", "guide.md", "test/running.md"],
    ],
)
def test_a_documents_title_names_no_split(find, documents):
    assert names(find(documents)) == documents


def test_each_source_knows_its_entry_in_the_list_of_paths(find):
    sources = find(["a.csv", "b.csv", "c.json"], ["d/*.csv", "d/c.json", "d/a.csv"])

    assert [source.entry for source in sources] == [0, 0, 1, 2]


def test_a_files_hash_follows_its_content_without_decompressing_it(find, tmp_path):
    (source,) = find(["a.csv.gz"])
    hashes = set()
    for content in (b"a", b"b", b"a"):
        cut_short = gzip.compress(content * 99, mtime=0)[:-4]
        (tmp_path / source.name).write_bytes(cut_short)
        hashes.add(source.content_hash())

    assert len(hashes) == 2


def test_a_missing_document_is_not_looked_for_on_the_hub():
    (problem,) = missing_path_problems("data.path", ["notes.md", "owner/notes.md"])

    assert "notes.md matches no file" in problem
