"""The errors that several parts raise or catch."""


class NonFiniteError(FloatingPointError, RuntimeError, ValueError):
    """Raised when too many samples, or an optimizer's step, are NaN or infinite. Nothing has been changed."""


class NoEstimateError(NonFiniteError):
    """Too many local values of one quantity were not finite."""


class NotAWavefunctionError(ValueError):
    """A module does not map each sample, by itself, to one value of log ψ."""


class CommandError(Exception):
    """A failure that is not the input's fault, with a message for the user."""
