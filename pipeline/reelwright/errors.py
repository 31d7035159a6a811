"""Errors that are shown to the user as one line, without a traceback."""


class ReelwrightError(Exception):
    """Something the user can mend. The message names the file and the cause."""


class UsageError(ReelwrightError):
    """A wrong command or config: nothing was started."""


class FilmError(ReelwrightError):
    """One film cannot be restored, and trying again will not help. Other films go on."""


class StoreError(ReelwrightError):
    """A folder or bucket could not be read or written."""
