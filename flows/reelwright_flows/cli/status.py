"""Exit statuses, which scripts rely on."""

from enum import IntEnum


class ExitStatus(IntEnum):
    DONE = 0
    FAILED = 1
    WRONG_COMMAND = 2
    WORK_LEFT = 3
    INTERRUPTED = 130
