"""The one exception that a command shows as a line of text."""


class UserError(Exception):
    """Something the user can mend. The message names the cause and the cure."""
