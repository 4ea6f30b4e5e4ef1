"""The errors and the warning that malgpro raises on purpose."""


class MalgproError(Exception):
    """A failure whose message names the cause. The command line prints it without a traceback."""


class InputError(MalgproError, ValueError):
    """A problem, setting or file that cannot be used as it is."""


class NumericalError(MalgproError, FloatingPointError, RuntimeError):
    """A simulation left the finite numbers, or the iteration diverged."""


class MalgproWarning(UserWarning):
    """A result that must not be taken at face value."""
