"""`UserError`, which is printed without a traceback, and helpers that build its messages."""


class UserError(ValueError):
    """A problem that the user can put right. The message names the cause, then the fix."""


class NewerFormat(UserError):
    """A later release wrote the file. It is not damaged, so it must never be rebuilt."""


class Diverged(UserError):
    """Training has reached a loss or a gradient that is not finite. Every worker raises it."""


def combine_problems(problems: list[str]) -> UserError:
    """Returns one error that lists each distinct problem of a configuration."""
    distinct = list(dict.fromkeys(problems))
    if len(distinct) == 1:
        return UserError(distinct[0])
    lines = "".join(f"\n  - {problem}" for problem in distinct)
    return UserError(f"The configuration has {len(distinct)} problems:{lines}")


def first_line(error: BaseException) -> str:
    """Returns the first line of a library's error, for quoting inside a `UserError`."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def require_known_version(stored: object, known: int, what: object) -> None:
    """Raises unless `stored` is a format version from 1 to `known`. `what` names the file."""
    if not isinstance(stored, int) or stored < 1:
        raise UserError(f"{what} has no valid format version. Restore it from a copy.")
    if stored > known:
        raise NewerFormat(
            f"{what} has format version {stored}, and this release of cluster_ds reads up to "
            f"{known}. Upgrade cluster_ds."
        )
