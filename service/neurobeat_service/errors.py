"""The failure that a person can put right."""


class UserError(Exception):
    """Its message says what is wrong and how to go on. The command line shows it without a traceback."""
