"""The errors that several parts raise or catch."""


class NonFiniteError(FloatingPointError, RuntimeError, ValueError):
    """Too many samples, or the step itself, were NaN or infinite. Nothing has been changed."""


class CommandError(Exception):
    """A failure that is not the input's fault, with a message for the user."""
