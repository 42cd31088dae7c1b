"""Resolves a file, folder, glob pattern or hub id to the sources that hold its rows."""

import glob
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from pathlib import Path
from typing import Any

import xxhash

from cluster_ds.config import DataConfig
from cluster_ds.console import log
from cluster_ds.data.formats.arrow_rows import BATCH_ROWS, read_batches
from cluster_ds.data.formats.detect import (
    BINARY_SUFFIXES,
    SUFFIXES,
    TEXT_SUFFIXES,
    format_suffix,
    read_file,
)
from cluster_ds.data.formats.encodings import open_bytes
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, to_json
from cluster_ds.data.sources.card import choose_configuration, listed_files, read_configurations
from cluster_ds.data.sources.paths import (
    as_list,
    could_be_hub_id,
    list_names,
    missing_path_message,
    natural_sort_key,
)
from cluster_ds.data.sources.split_column import SplitColumn
from cluster_ds.data.sources.split_files import check_listed_files, files_of_split
from cluster_ds.data.sources.splits import Split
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


@dataclass(frozen=True)
class DataSource:
    """One file or `datasets` table. It is read or hashed only on request."""

    name: str
    read: Callable[[ReadContext], Iterator[RawRow]]
    content_hash: Callable[[], str]
    entry: int = 0  # the index, in the list of paths, of the path that led to it
    column: SplitColumn | None = None  # shared by that path's sources
    files: tuple[Path, ...] = ()
    n_rows: int | None = None  # of a `datasets` table

    @property
    def is_text_file(self) -> bool:
        return ".txt" in Path(self.name.lower()).suffixes


def find_sources(paths: Any, split: Split, config: DataConfig) -> list[DataSource]:
    """Returns the sources for one path or a list of them. None gives the built-in demo data."""
    _require_subset_and_revision_to_apply(config)
    entries = as_list(paths) or [BUILT_IN]
    check_listed_files(entries, split)
    unsplit: set[str] = set()

    def on_missing(given: str, notices: list[str]) -> None:
        path = Path(given)
        if split.is_named_by(Path(path.name)) or path.parent.name == split.name:
            return
        problem = f"{split.key}={split.name}, but {given} has no such split or sheet of rows"
        unsplit.add(given)
        if unsplit == set(entries):
            raise UserError(f"{problem}. Leave the key out to read all its rows.")
        notices.append(f"{problem}, so all its rows are read.")

    sources = []
    for entry, given in enumerate(entries):
        own = replace(split)
        found = [_built_in_source()] if paths is None else _resolve_path(given, own, config)
        column = SplitColumn(given, [s.read for s in found], own, partial(on_missing, given))
        for source in found:
            # The same file gives other rows where its name has already made it the split.
            content_hash = partial(_marked_hash, source, own.is_found)
            read = partial(column.rows, source.read)
            sources.append(
                replace(source, read=read, content_hash=content_hash, entry=entry, column=column)
            )
    if config.encoding and not config.eval_path and all(map(_is_binary, sources)):
        log.warning("data.encoding has no effect, as only JSON, CSV and text files have one.")
    return sources


def _is_binary(source: DataSource) -> bool:
    path = Path(source.name)
    return format_suffix(path) in BINARY_SUFFIXES or not (path.suffix or path.is_file())


def _marked_hash(source: DataSource, is_split: bool) -> str:
    return source.content_hash() + (" split" if is_split else "")


def _built_in_source() -> DataSource:
    rows = stdlib_rows()
    records = [RawRow(row, BUILT_IN) for row in rows]
    rows_hash = xxhash.xxh3_128_hexdigest(to_json(rows).encode())
    return DataSource(BUILT_IN, lambda context: iter(records), lambda: rows_hash)


def _require_subset_and_revision_to_apply(config: DataConfig) -> None:
    """Both keys serve `data.path` and `data.eval_path`, so one path that has a use is enough."""
    paths = [*as_list(config.path), *as_list(config.eval_path)]
    folders = {given: Path(given).expanduser() for given in paths}
    if any(not path.exists() and could_be_hub_id(given) for given, path in folders.items()):
        return
    listed = ", ".join(paths) or "the built-in data"
    if config.revision:
        raise UserError(
            f"data.revision={config.revision} needs a data set on the hub, and cannot change "
            f"{listed}. Leave the key out, or give the data set's id."
        )
    if config.subset and not any(
        read_configurations(folder)
        or (folder / config.subset).is_dir()
        or config.subset in folder.parts[-2:]
        for folder in folders.values()
    ):
        raise UserError(
            f"data.subset={config.subset} needs a data set with configurations, or a folder with "
            f"a subfolder of that name. There is none in {listed}. Leave the key out."
        )


def would_read(given: str, file: Path) -> bool:
    """Returns whether the path or pattern `given` would take in `file`, once that exists."""
    pattern, file = str(Path(given).expanduser().resolve()), file.resolve()
    matches = map(Path, glob.iglob(pattern, recursive=True))  # noqa: PTH207
    # Unless a pattern matches files, its folders are read with all that is below them.
    places = [file] if any(map(_may_hold_rows, matches)) else [file, *file.parents]
    if "**" in pattern and fnmatchcase(str(file), pattern.replace("**/", "*")):
        return True  # `match` takes it for a single folder
    return any(str(place) == pattern or place.match(pattern) for place in places)


def _may_hold_rows(path: Path) -> bool:
    return path.is_file() and not _ABOUT_THE_FOLDER.fullmatch(path.name)


def _resolve_path(given: str, split: Split, config: DataConfig) -> list[DataSource]:
    path = Path(given).expanduser()
    if path.is_dir():
        return _folder_sources(path, split, config.subset)
    if path.exists():
        return [_file_source(path)]
    if matches := glob.glob(str(path), recursive=True):  # noqa: PTH207
        found = sorted(map(Path, matches), key=natural_sort_key)
        # A pattern such as data/* also matches READMEs and subfolders.
        if files := _data_files(given, found) or list(filter(_may_hold_rows, found)):
            return list(map(_file_source, files_of_split(given, files, split)))
        if folders := list(filter(Path.is_dir, found)):
            return [
                source
                for folder in files_of_split(given, folders, split)
                for source in _folder_sources(folder, split)
            ]
        raise UserError(
            f"{given} matches only {list_names(found)}, which a pattern leaves out. "
            "To train on such a file, give its whole path."
        )
    if could_be_hub_id(given):
        return _hub_sources(given, split, config)
    raise UserError(missing_path_message(given))


def _file_source(path: Path, name: str | None = None) -> DataSource:
    read, content_hash = partial(read_file, path), partial(_hash_files, [path])
    return DataSource(name or str(path), read, content_hash, files=(path,))


def _folder_sources(folder: Path, split: Split, subset: str | None = None) -> list[DataSource]:
    if configurations := read_configurations(folder):
        configuration = choose_configuration(folder, configurations, subset, split)
        folder /= configuration.get("data_dir") or ""
        if data_files := configuration.get("data_files"):
            listed = listed_files(folder, data_files, split)
            return [_file_source(file) for file in _readable_files(folder, listed)]
    elif subset and (folder / subset).is_dir():
        folder /= subset
    if (folder / "dataset_dict.json").exists() or (folder / "state.json").exists():
        return [_saved_dataset_source(folder, split)]
    found = [
        file
        for file in sorted(folder.rglob("*"), key=natural_sort_key)
        if not any(part.startswith(".") for part in file.relative_to(folder).parts)
    ]
    files = files_of_split(str(folder), _readable_files(folder, found), split, folder)
    return list(map(_file_source, files))


def _readable_files(folder: Path, found: list[Path]) -> list[Path]:
    if files := _data_files(str(folder), found) or list(filter(_is_document, found)):
        return files
    raise UserError(
        f"{folder} holds no data. Files must end in {', '.join(SUFFIXES + TEXT_SUFFIXES)}; "
        "a README or a licence does not count."
    )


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
    split.is_found |= not re.fullmatch(r"\w*", split.name or "")  # `datasets` has sliced it
    if isinstance(found, dict):
        return [_file_source(local, f"{name}/{path}") for path, local in found.items()]
    return [_dataset_source(found, name)]


def _dataset_source(dataset: Any, name: str) -> DataSource:
    def read(context: ReadContext) -> Iterator[RawRow]:
        return read_batches(dataset.with_format("arrow").iter(BATCH_ROWS), name)

    def content_hash() -> str:
        return f"{_hash_files(files)} {dataset.split} {len(dataset)}"

    files = [Path(entry["filename"]) for entry in dataset.cache_files]
    return DataSource(name, read, content_hash, files=tuple(files), n_rows=len(dataset))


def _data_files(given: str, found: list[Path]) -> list[Path]:
    """Returns the files that hold rows. Text files beside them are likely notes, and are named."""
    files = list(filter(_is_data, found))
    if files and (documents := list(filter(_is_document, found))):
        log.warning(
            f"{given}: leaving out {list_names(documents)}, because text files are read only where "
            "there is no other data. To read them too, add them or a pattern to the list of paths."
        )
    return files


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
