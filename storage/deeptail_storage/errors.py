"""The errors for input that the user can fix, and for output that cannot be written."""


class InputError(ValueError):
    """A file or setting cannot be used. The message is one line: where, the cause, and the remedy."""


class WriteError(OSError):
    """A file could not be written. The message is one line, and everything written earlier is intact."""


class StoreLostError(WriteError):
    """A bucket stayed out of reach through all retries. The run can go on once it is back."""
