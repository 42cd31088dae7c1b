"""The one exception that reaches the user without a traceback."""


class UserError(ValueError):
    """Something the user can put right. The message names the cause, then the fix."""


class NewerFormat(UserError):
    """Not damage: a later release can read it, so it must never be rebuilt."""


def first_line(error: BaseException) -> str:
    """The gist of a library's error, for quoting inside a `UserError`."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def require_known_version(stored: object, known: int, what: object) -> None:
    if not isinstance(stored, int) or stored < 1:
        raise UserError(f"{what} has no valid format version. Restore it from a copy.")
    if stored > known:
        raise NewerFormat(
            f"{what} has format version {stored}, and this release of cluster_ds reads up to "
            f"{known}. Upgrade cluster_ds."
        )
