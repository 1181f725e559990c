"""The error that the commands show without a traceback."""


class CommandError(Exception):
    """Something that the user can put right. The message's first line says what."""
