"""Fetches one commit of a hub model into a folder of the hub's cache, which every load then reads.

Given a hub id, transformers would ask the hub again in each load and on each rank. During an outage
it would also take a file that it cannot get, such as the chat template, for one that is absent.
"""

import glob
import json
from pathlib import Path

from huggingface_hub import (
    get_hf_file_metadata,
    hf_hub_url,
    list_repo_files,
    snapshot_download,
)
from huggingface_hub.utils import httpx

from cluster_ds.hub_cache import CachedRepository, is_commit, waits_shown
from cluster_ds.models.base_checkpoint import WEIGHT_FILES
from cluster_ds.models.location import Location

_TEMPLATES = "additional_chat_templates"
_SMALL_SUFFIXES: tuple[str, ...] = (".json", ".jinja", ".py", ".txt")
_SMALL_SUFFIXES += (".model", ".tiktoken", ".spm", ".vocab", ".codes", ".bpe")
# transformers loads without these, but then gives another tokenizer or model.
_TOKENIZER_FILES = ("tokenizer_config.json", "tokenizer.json", "chat_template.jinja")
_BESIDE_WEIGHTS = ("generation_config.json", "adapter_model.safetensors")


class HubModel:
    """A model on the hub. Its methods raise the errors of huggingface_hub."""

    def __init__(self, location: Location) -> None:
        assert location.hub_id
        self.name, self.cache = location.hub_id, CachedRepository(location.hub_id, "model")
        self._needs_tokenizer = location.tokenizer == location.hub_id  # an adapter may have its own

    def resolve(self, revision: str | None) -> str:
        """Returns the commit that `revision` stands for, and fetches all of it but the weights.

        If the hub does not give that, the commit is the one that was fetched before.
        """
        if revision and is_commit(revision) and self._has_every_small_file(revision):
            return revision
        fetched = self.fetched_commit(revision)
        try:
            commit = self._ask_for_commit(revision, waits=fetched is None)
            self._download(commit, weights=False)
        except (OSError, httpx.HTTPError) as error:
            if fetched is None:
                raise
            if not is_commit(revision):
                self.cache.warn_of_fetched_copy(error, fetched)
            commit = fetched
        self.cache.remember(revision, commit)
        return commit

    def fetched_commit(self, revision: str | None) -> str | None:
        """Returns the latest commit of `revision` that has its weights here, or else the rest."""
        commits = [c for c in self.cache.commits(revision) if self._can_load(c, weights=False)]
        whole = [commit for commit in commits if self._can_load(commit, weights=True)]
        return next(iter(whole or commits), None)

    def folder(self, commit: str, weights: bool) -> Path:
        """Returns the commit's folder. The hub is asked only if a file is missing."""
        if not self._can_load(commit, weights):
            self._ask_for_commit(commit, waits=True)
            self._download(commit, weights)
        if weights:
            self.cache.move_branches(commit)
        return self.cache.snapshot(commit)

    def _ask_for_commit(self, revision: str | None, waits: bool) -> str:
        """Unlike the hub's API, this times out, and shows whether we may read the model."""
        url = hf_hub_url(self.name, "config.json", revision=revision)
        with waits_shown():
            commit = get_hf_file_metadata(url, retry_on_errors=waits).commit_hash
        if not (commit and is_commit(commit)):
            raise OSError(f"{url} names no commit, so HF_ENDPOINT or a proxy leads to no hub")
        return commit

    def _download(self, commit: str, weights: bool) -> None:
        def download(names: list[str]) -> None:
            if missing := self._missing(commit, names):
                patterns = list(map(glob.escape, missing))
                snapshot_download(self.name, revision=commit, allow_patterns=patterns)

        with waits_shown():
            files = self.cache.files(commit) or list_repo_files(self.name, revision=commit)
            download(list(filter(_is_small, files)))
            if weights:
                download(self._weight_files(commit, files))

    def _has_every_small_file(self, commit: str) -> bool:
        files = self.cache.files(commit)
        return files is not None and not self._missing(commit, list(filter(_is_small, files)))

    def _can_load(self, commit: str, weights: bool) -> bool:
        """Asks for less than we download, since another program may have filled the cache."""
        if (files := self.cache.files(commit)) is None:
            files = [path.name for path in self.cache.snapshot(commit).glob("*")]
            if self._needs_tokenizer and not set(files) & set(_TOKENIZER_FILES):
                return False
        needed = ["config.json"]
        if self._needs_tokenizer:
            needed += [name for name in _TOKENIZER_FILES if name in files]
        try:
            if weights:
                needed += self._weight_files(commit, files)
        except (OSError, ValueError):
            return False
        return not self._missing(commit, needed)

    def _weight_files(self, commit: str, files: list[str]) -> list[str]:
        """Returns those of `files` that `from_pretrained` reads, and not its other formats."""
        folder = self.cache.snapshot(commit)
        named = json.loads((folder / "config.json").read_bytes()).get("transformers_weights")
        first = next((name for name in ([named] if named else WEIGHT_FILES) if name in files), None)
        if first is None:
            raise OSError("it has no file of weights")
        names = [first, *(name for name in _BESIDE_WEIGHTS if name in files)]
        if first.endswith(".json"):
            names += sorted(set(json.loads((folder / first).read_bytes())["weight_map"].values()))
        return names

    def _missing(self, commit: str, names: list[str]) -> list[str]:
        return [name for name in names if not (self.cache.snapshot(commit) / name).is_file()]


def _is_small(path: str) -> bool:
    """Returns whether a configuration, a tokenizer or a processor may read this file."""
    folder, _, name = path.rpartition("/")
    is_read = name.endswith(_SMALL_SUFFIXES) or name.startswith("tokenizer")
    return is_read and folder in ("", _TEMPLATES)
