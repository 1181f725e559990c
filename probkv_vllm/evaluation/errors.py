"""The error that the commands show without a traceback."""


class EvaluationError(Exception):
    """Something that the user can put right. The message says what, in one line."""
