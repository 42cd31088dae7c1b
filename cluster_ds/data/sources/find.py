"""Resolves a file, folder, glob pattern or hub id to the sources that hold its rows."""

import glob
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import xxhash

from cluster_ds.config import DataConfig
from cluster_ds.console import log
from cluster_ds.data.formats.arrow_rows import BATCH_ROWS, read_batches
from cluster_ds.data.formats.detect import SUFFIXES, TEXT_SUFFIXES, format_suffix, read_file
from cluster_ds.data.formats.encodings import open_bytes
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, to_json
from cluster_ds.data.sources.paths import (
    as_list,
    could_be_hub_id,
    missing_path_message,
    natural_sort_key,
)
from cluster_ds.data.sources.splits import Split, split_of, splits_of_documents
from cluster_ds.data.sources.stdlib_demo import stdlib_rows
from cluster_ds.errors import UserError, first_line

BUILT_IN = "Python's standard library"
_NOT_DATA = ("dataset_info.json", "dataset_infos.json")
# Files that describe a folder or a project. Names that could be a document's title count only in
# capitals.
_ABOUT_THE_FOLDER = re.compile(
    r"(?i:read_?me([._-].*)?|(un)?licen[cs]es?|copying|changelog|contributing|code_of_conduct"
    r"|requirements([_-]\w+)?\.txt|cmakelists|robots\.txt|(md5|sha\d+)sums?)(\..*)?"
    r"|(LICEN[CS]E[_-].*|NOTICE|AUTHORS|CONTRIBUTORS|CITATION|CHANGES|SECURITY|COPYRIGHT)(\..*)?"
)
_NAMES_LISTED = 10


@dataclass(frozen=True)
class DataSource:
    """One file or `datasets` table. It is read or hashed only on request."""

    name: str
    read: Callable[[ReadContext], Iterator[RawRow]]
    content_hash: Callable[[], str]
    entry: int = 0  # the index, in the list of paths, of the path that led to it


def find_sources(paths: Any, split: Split, config: DataConfig) -> list[DataSource]:
    """Returns the sources for one path or a list of them. None gives the built-in demo data."""
    if paths is None:
        rows = stdlib_rows()
        records = [RawRow(row, BUILT_IN) for row in rows]
        rows_hash = xxhash.xxh3_128_hexdigest(to_json(rows).encode())
        return [DataSource(BUILT_IN, lambda context: iter(records), lambda: rows_hash)]
    return [
        replace(source, entry=entry)
        for entry, path in enumerate(as_list(paths))
        for source in _resolve_path(path, split, config)
    ]


def _resolve_path(given: str, split: Split, config: DataConfig) -> list[DataSource]:
    path = Path(given).expanduser()
    if path.is_dir():
        return _folder_sources(path, split)
    if path.exists():
        return [_file_source(path)]
    if matches := glob.glob(str(path), recursive=True):  # noqa: PTH207
        found = sorted(map(Path, matches), key=natural_sort_key)
        # A pattern such as data/* also matches READMEs and subfolders.
        others = [f for f in found if f.is_file() and not _ABOUT_THE_FOLDER.fullmatch(f.name)]
        if files := _data_files(given, found) or others:
            return list(map(_file_source, files))
        if folders := list(filter(Path.is_dir, found)):
            return [source for folder in folders for source in _folder_sources(folder, split)]
        raise UserError(
            f"{given} matches only {_listed(found)}, which a pattern leaves out. "
            "To train on such a file, give its whole path."
        )
    if could_be_hub_id(given):
        return _hub_sources(given, split, config)
    raise UserError(missing_path_message(given))


def _file_source(path: Path, name: str | None = None) -> DataSource:
    return DataSource(name or str(path), partial(read_file, path), lambda: _hash_files([path]))


def _folder_sources(folder: Path, split: Split) -> list[DataSource]:
    if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():
        return [_saved_dataset_source(folder, split)]
    found = [
        file
        for file in sorted(folder.rglob("*"), key=natural_sort_key)
        if not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]
    if files := _data_files(str(folder), found):
        splits = {file: split_of(str(file.relative_to(folder))) for file in files}
    elif files := list(filter(_is_document, found)):
        of_documents = splits_of_documents([file.relative_to(folder) for file in files])
        splits = dict(zip(files, of_documents, strict=True))
    else:
        raise UserError(
            f"{folder} holds no data. Files must end in {', '.join(SUFFIXES + TEXT_SUFFIXES)}; "
            "a README or a licence does not count."
        )
    named = sorted(set(filter(None, splits.values())))
    if len(named) > 1:  # do not train on a test.jsonl that lies beside train.jsonl
        chosen = split.choose(str(folder), named)
        wanted = (chosen,) if split.held_out else (chosen, None)
        left_out = _listed([file for file in files if splits[file] not in wanted])
        log.warning(f"{folder}: taking the {chosen} split, and leaving out {left_out}.")
        files = [file for file in files if splits[file] in wanted]
    return list(map(_file_source, files))


def _saved_dataset_source(folder: Path, split: Split) -> DataSource:
    import datasets

    try:
        dataset = datasets.load_from_disk(str(folder))
    except (OSError, ValueError, KeyError) as error:
        raise UserError(
            f"{folder} is not a whole `datasets` folder ({first_line(error)}). Save it again."
        ) from None
    if isinstance(dataset, datasets.DatasetDict):
        dataset = dataset[split.choose(str(folder), list(map(str, dataset)))]
    return _dataset_source(dataset, str(folder))


def _hub_sources(name: str, split: Split, config: DataConfig) -> list[DataSource]:
    from cluster_ds.data.sources.hub import HubData

    found = HubData(name, config.subset, config.revision).read(split)
    if isinstance(found, dict):
        return [_file_source(local, f"{name}/{path}") for path, local in found.items()]
    return [_dataset_source(found, name)]


def _dataset_source(dataset: Any, name: str) -> DataSource:
    def read(context: ReadContext) -> Iterator[RawRow]:
        return read_batches(dataset.with_format("arrow").iter(BATCH_ROWS), name)

    files = [Path(entry["filename"]) for entry in dataset.cache_files]
    return DataSource(name, read, lambda: f"{_hash_files(files)} {dataset.split} {len(dataset)}")


def _data_files(given: str, found: list[Path]) -> list[Path]:
    """Returns the files that hold rows. Text files beside them are likely notes, and are named."""
    files = list(filter(_is_data, found))
    if files and (documents := list(filter(_is_document, found))):
        log.warning(
            f"{given}: leaving out {_listed(documents)}, because text files are read only where "
            "there is no other data. To read them too, add them or a pattern to the list of paths."
        )
    return files


def _listed(files: list[Path]) -> str:
    names = ", ".join(file.name for file in files[:_NAMES_LISTED])
    more = len(files) - _NAMES_LISTED
    return f"{names} and {more:,} more" if more > 0 else names


def _is_document(file: Path) -> bool:
    return _is_data(file, TEXT_SUFFIXES) and not _ABOUT_THE_FOLDER.fullmatch(file.name)


def _is_data(file: Path, suffixes: tuple[str, ...] = SUFFIXES) -> bool:
    # Excel keeps a ~$ lock file beside an open workbook.
    is_hidden = file.name.startswith((".", "~$")) or file.name in _NOT_DATA
    return file.is_file() and format_suffix(file) in suffixes and not is_hidden


def _hash_files(files: list[Path]) -> str:
    """Hashes the stored bytes, since decompressing them would delay refusing an oversized row."""
    hasher = xxhash.xxh3_128()
    for file in files:
        if not file.is_file():
            raise UserError(f"{file} is a pipe or a device, which cannot be read twice. Save it.")
        with open_bytes(file, decompress=False) as stream:
            while block := stream.read(2**20):
                hasher.update(block)
    return hasher.hexdigest()
