"""The errors that a user is meant to read."""


class InputError(ValueError):
    """The call or its input is wrong. The message names the cause and the remedy; exit status 2."""


class RunError(RuntimeError):
    """A sound call could not be carried out, and may succeed later; exit status 1."""
