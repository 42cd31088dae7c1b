"""Reads a data set from the hub, or without a network from the copy that was fetched before.

Only the hub can say which files make up a split, so its answer is kept beside the files. Offline,
`datasets` would take whichever revision it had prepared last, and would convert the cells.
"""

import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote

import datasets
from datasets.naming import camelcase_to_snakecase
from datasets.packaged_modules.cache.cache import Cache
from huggingface_hub import HfApi, HfFileSystem, constants, hf_hub_download, is_offline_mode
from huggingface_hub.utils import httpx

from cluster_ds.console import log
from cluster_ds.data.formats.detect import SUFFIXES, format_suffix
from cluster_ds.data.sources.splits import Split
from cluster_ds.errors import UserError, first_line
from cluster_ds.files import atomic_write
from cluster_ds.hub_cache import CachedRepository, outage, waits_shown

Listing = dict[str, list[str]]  # the files of each split, by their paths in the repository


class _NotFetched(Exception):
    """The cache lacks some of what is wanted, or cannot show that it has all of it."""


@dataclass(frozen=True)
class HubData:
    name: str
    subset: str | None
    revision: str | None

    def read(self, split: Split) -> dict[str, Path] | datasets.Dataset:
        """Returns the split's files by their paths in the repository, or else a table."""
        offline = is_offline_mode() or datasets.config.HF_HUB_OFFLINE
        try:
            if offline:
                return self._read_fetched(split)[1]
            with waits_shown():
                return self._read_online(split)
        except UserError:
            raise
        except _NotFetched:
            raise UserError(self._not_fetched_message(split)) from None
        except Exception as error:  # datasets, huggingface_hub and httpx share no narrower base
            if failure := outage(error):
                raise UserError(
                    f"{self.name} has not been fetched in full, and the hub {failure}. Try again "
                    "later."
                ) from None
            raise UserError(
                f"{self.name} is not a path from {Path.cwd()}, and cannot be read from the hub: "
                f"{first_line(error).rstrip('.')}. Check it, and data.subset and data.revision; "
                "a private or gated data set needs `hf auth login`."
            ) from None

    def _read_online(self, split: Split) -> Any:
        """Reads the hub's latest commit, or the fetched copy if the hub does not give that."""
        self._cache.remember(self.revision)  # before `datasets` moves the branch
        # `datasets` would wait for minutes, and may then hide why the hub has failed.
        failure = self._probe_hub()
        if failure:
            with suppress(_NotFetched):
                return self._read_in_place_of_hub(split, failure)
        try:
            builder = datasets.load_dataset_builder(self.name, self.subset, revision=self.revision)
            if isinstance(builder, Cache):
                raise failure or ConnectionError("`datasets` could not list its files")
            self._cache.remember(self.revision, builder.hash)
            log.info(f"{self.name} is read at commit {builder.hash}.")
            return self._download(builder, split)
        except (OSError, httpx.HTTPError) as error:
            with suppress(_NotFetched):
                return self._read_in_place_of_hub(split, error)
            raise

    def _probe_hub(self) -> Exception | None:
        timeout = constants.HF_HUB_ETAG_TIMEOUT
        try:
            HfApi().dataset_info(self.name, revision=self.revision, timeout=timeout)
        except (OSError, httpx.HTTPError) as error:
            return error
        return None

    def _read_in_place_of_hub(self, split: Split, error: Exception) -> Any:
        commit, found = self._read_fetched(split)
        self._cache.warn_of_fetched_copy(error, commit)
        return found

    def _download(self, builder: Any, split: Split) -> Any:
        urls = {str(key): files for key, files in (builder.config.data_files or {}).items()}
        chosen = self._choose(split, list(urls))
        # A data set's card may also list files that lie elsewhere.
        if urls and all(url.startswith("hf://") for files in urls.values() for url in files):
            hub: Any = HfFileSystem()
            resolved = {key: list(map(hub.resolve_path, files)) for key, files in urls.items()}
            listing = {key: [f.path_in_repo for f in files] for key, files in resolved.items()}
            for subset in {self.subset, builder.config.name}:
                self._keep_listing(builder.hash, subset, listing)
            if _is_ours_to_read(listing.get(chosen)):
                return {file.path_in_repo: _download_file(file) for file in resolved[chosen]}
        return datasets.load_dataset(self.name, self.subset, split=chosen, revision=self.revision)

    def _read_fetched(self, split: Split) -> tuple[str, Any]:
        """Returns the latest commit of which the split was fetched in full, and that split."""
        for commit in self._cache.commits(self.revision):
            if (snapshot := self._cache.snapshot(commit)).is_dir():
                with suppress(_NotFetched):
                    return commit, self._read_snapshot(snapshot, split)
        raise _NotFetched

    def _read_snapshot(self, snapshot: Path, split: Split) -> Any:
        try:
            listing: Listing = json.loads(
                self._listing_file(snapshot.name, self.subset).read_bytes()
            )
        except (OSError, ValueError):
            listing = self._list_snapshot(snapshot)
        chosen = self._choose(split, list(listing))
        is_ours = _is_ours_to_read(listing.get(chosen))
        # `datasets` prepares every split, whichever is asked for.
        needed = listing[chosen] if is_ours else [p for paths in listing.values() for p in paths]
        if not all((snapshot / path).is_file() for path in needed):
            raise _NotFetched
        if is_ours:
            return {path: snapshot / path for path in needed}
        return datasets.load_dataset(str(snapshot), self.subset, split=chosen)

    def _choose(self, split: Split, names: list[str]) -> str:
        # `datasets` interprets a sliced split, such as train[:100].
        is_sliced = split.name and not re.fullmatch(r"\w+", split.name)
        return (split.name or "train") if is_sliced or not names else split.choose(self.name, names)

    @property
    def _cache(self) -> CachedRepository:
        return CachedRepository(self.name, "dataset")

    def _listing_file(self, commit: str, subset: str | None) -> Path:
        name = f"splits-{quote(subset or '', safe='')}.json"
        return self._cache.folder / "cluster_ds" / commit / name

    def _keep_listing(self, commit: str, subset: str | None, listing: Listing) -> None:
        # A shared cache may be read-only, which must not stop a job that has a network.
        with suppress(OSError), atomic_write(self._listing_file(commit, subset)) as tmp:
            tmp.write_text(json.dumps(listing))

    def _list_snapshot(self, snapshot: Path) -> Listing:
        """Lists the splits of a copy that `hf download` or `datasets.load_dataset` fetched.

        A missing shard would go unnoticed in a folder, so the copy must be known to be whole.
        """
        if (snapshot / f"{self.name.split('/')[-1]}.py").exists():  # a loading script
            raise _NotFetched
        is_whole = self._has_every_file(snapshot)
        try:
            config = datasets.load_dataset_builder(str(snapshot), self.subset).config
        except (OSError, ValueError):
            if is_whole:
                raise
            raise _NotFetched from None
        if not (is_whole or self._was_prepared(config.name, snapshot.name)):
            raise _NotFetched
        return {
            str(key): [str(Path(file).relative_to(snapshot.resolve())) for file in files]
            for key, files in config.data_files.items()
        }

    def _has_every_file(self, snapshot: Path) -> bool:
        files = self._cache.files(snapshot.name)
        return files is not None and all((snapshot / path).exists() for path in files)

    def _was_prepared(self, subset: str, commit: str) -> bool:
        """Returns whether `datasets` has built the subset, for which it fetches all its files."""
        *owner, name = self.name.split("/")
        folder = "___".join([*owner, camelcase_to_snakecase(name)])
        prepared = Path(datasets.config.HF_DATASETS_CACHE, folder, subset)
        return any(prepared.glob(f"*/{commit}/dataset_info.json"))

    def _not_fetched_message(self, split: Split) -> str:
        keys = {"data.subset": self.subset, "data.revision": self.revision, split.key: split.name}
        given = " ".join(f"{key}={value}" for key, value in keys.items() if value)
        return (
            f"{self.name} is not a path from {Path.cwd()}, and has not been fetched "
            f"{f'with {given} ' if given else ''}from the hub, which is set to offline. On a "
            "machine with a network, run `cluster-ds fetch` with the job's keys and the same "
            "HF_HOME, and with HF_HUB_OFFLINE, HF_DATASETS_OFFLINE and TRANSFORMERS_OFFLINE unset."
        )


def _is_ours_to_read(paths: list[str] | None) -> bool:
    """We read files ourselves: `datasets` converts CSV cells, and fails on mixed-type columns."""
    return bool(paths) and all(format_suffix(Path(path)) in SUFFIXES for path in paths or ())


def _download_file(file: Any) -> Path:
    repository, path = file.repo_id, file.path_in_repo
    return Path(hf_hub_download(repository, path, repo_type="dataset", revision=file.revision))
