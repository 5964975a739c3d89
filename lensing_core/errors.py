"""The exceptions that users are meant to see."""


class InputError(ValueError):
    """A problem that the user can fix. Its message names the file or key, and the cause."""


class NumericalError(InputError, ArithmeticError):
    """A computation failed, although its input was in order.

    It is also an `InputError`, so code that catches only that goes on catching it.
    """


class RunError(RuntimeError):
    """Jobs of a run have failed, or it was stopped. Whatever finished is saved.

    Parameters
    ----------
    message, status
        What happened, and the exit status that `delens run` gives for that.
    """

    def __init__(self, message: str, status: int = 1) -> None:
        super().__init__(message)
        self.status = status
