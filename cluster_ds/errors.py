"""The one exception that reaches the user without a traceback."""


class UserError(ValueError):
    """Something the user can put right. The message names the cause, then the fix."""


def first_line(error: BaseException) -> str:
    """The gist of a library's error, for quoting inside a `UserError`."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)
