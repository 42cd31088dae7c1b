"""What models and data sets share: their copies in the hub's cache, and the hub's outages."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote, unquote

from huggingface_hub import constants, get_cached_repo_tree, is_offline_mode
from huggingface_hub.errors import CachedRepoTreeNotFoundError, HfHubHTTPError
from huggingface_hub.utils import httpx

from cluster_ds.console import log
from cluster_ds.errors import first_line
from cluster_ds.files import atomic_write


def is_commit(revision: str | None) -> bool:
    return bool(revision and re.fullmatch("[0-9a-f]{40}", revision))


@dataclass(frozen=True)
class CachedRepository:
    """A repository's folder in the hub's cache, whose layout huggingface_hub documents.

    Any program that reads one file of a new commit moves the branch in refs/ to it, and the commit
    that was fetched in full is then lost from sight. So each branch's commits are also listed in a
    file of ours. A shared cache may be read-only, which must not stop a job.
    """

    name: str
    kind: str  # model or dataset

    @property
    def folder(self) -> Path:
        return Path(constants.HF_HUB_CACHE, "--".join([f"{self.kind}s", *self.name.split("/")]))

    def snapshot(self, commit: str) -> Path:
        return self.folder / "snapshots" / commit

    def files(self, commit: str) -> list[str] | None:
        """Returns the paths of all that the commit has on the hub, if the cache knows them."""
        try:
            tree = get_cached_repo_tree(self.name, repo_type=self.kind, revision=commit)
        except CachedRepoTreeNotFoundError:
            return None
        return [file.path for file in tree]

    def commits(self, revision: str | None) -> list[str]:
        """Returns the commits that `revision` has stood for on this machine, the latest first."""
        revision = revision or "main"
        if is_commit(revision):
            return [revision]
        found = _read_commits(self.folder / "refs" / revision)
        return list(dict.fromkeys(found + _read_commits(self._history(revision))))

    def remember(self, revision: str | None, *commits: str) -> None:
        """Lists `commits` as the latest of `revision`, before those that it has stood for."""
        file = self._history(revision or "main")
        known = list(dict.fromkeys([*commits, *self.commits(revision)]))
        if not is_commit(revision) and known != _read_commits(file):
            _write_if_possible(file, "\n".join(known))

    def move_branches(self, commit: str) -> None:
        """Points refs/ at a branch's latest commit once it is whole, for other offline programs."""
        for file in self._history("main").parent.glob("[!.]*"):
            ref = self.folder / "refs" / unquote(file.name)
            if _read_commits(file)[:1] == [commit] and _read_commits(ref) != [commit]:
                _write_if_possible(ref, commit)

    def warn_of_fetched_copy(self, error: BaseException, commit: str) -> None:
        if is_offline_mode():
            return
        if failure := outage(error):
            cause = f"The hub {failure}"
        else:
            cause = f"Fetching {self.name} has failed ({first_line(error).rstrip('.')})"
        log.warning(f"{cause}. Using the fetched copy of {self.name}, at commit {commit}.")

    def _history(self, revision: str) -> Path:
        return self.folder / "cluster_ds" / "commits-v1" / quote(revision, safe="")


def _read_commits(file: Path) -> list[str]:
    try:
        return list(filter(is_commit, file.read_text().split()))
    except (OSError, ValueError):
        return []


def _write_if_possible(file: Path, text: str) -> None:
    with suppress(OSError), atomic_write(file) as tmp:
        tmp.write_text(text)


def causes_of(error: BaseException) -> list[BaseException]:
    causes = [error]
    while cause := causes[-1].__cause__:
        causes.append(cause)
    return causes


def outage(error: BaseException) -> str | None:
    """Returns the words that follow "the hub", if it is the hub that has failed."""
    for cause in causes_of(error):
        if isinstance(cause, httpx.TransportError):
            return f"does not answer ({first_line(cause).rstrip('.')})"
        status = cause.response.status_code if isinstance(cause, HfHubHTTPError) else 0
        if status == 429:
            return "refuses more requests for now, because of its rate limit (HTTP 429)"
        if status >= 500 or status == 408:
            return f"has an outage (HTTP {status})"
    return None


@contextmanager
def waits_shown() -> Iterator[None]:
    """Shows when huggingface_hub waits to try again, which under a rate limit takes minutes."""

    def show(record: logging.LogRecord) -> bool:
        message = record.getMessage()
        if message.startswith(("Rate limited", "Retrying")):
            log.info(f"Waiting for the hub. {message}")
            return False
        return record.levelno >= shown_level

    logger = logging.getLogger("huggingface_hub.utils._http")
    own_level, shown_level = logger.level, logger.getEffectiveLevel()
    logger.setLevel(min(shown_level, logging.WARNING))
    logger.addFilter(show)
    try:
        yield
    finally:
        logger.removeFilter(show)
        logger.setLevel(own_level)
