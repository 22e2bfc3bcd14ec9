"""The errors that users see."""


class CfmError(Exception):
    """Bad input. The message is one line that names the file, the cause and the way out."""


class Cancelled(Exception):
    """Raised by a progress callback to stop the work that called it."""
