"""The one exception that users are meant to see."""


class InputError(ValueError):
    """A problem that the user can fix. Its message names the file or key, and the cause."""
