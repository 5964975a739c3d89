"""The exceptions that users are meant to see."""


class InputError(ValueError):
    """A problem that the user can fix. Its message names the file or key, and the cause."""


class NumericalError(InputError, ArithmeticError):
    """A computation failed, although its input was in order.

    It is also an `InputError`, so code that catches only that goes on catching it.
    """
