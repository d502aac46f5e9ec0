"""The exception for errors that the user can correct."""


class UserError(Exception):
    """An error whose message says what is wrong and what to do. The command line shows it without a traceback."""
