"""The one exception that is meant for users."""


class CellwatchError(Exception):
    """Something the user can put right. The message names the cause, and the fix if known."""
