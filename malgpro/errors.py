"""The errors and the warning that malgpro raises on purpose."""


class MalgproError(Exception):
    """A failure whose message names the cause. The command line prints it without a traceback.

    >>> issubclass(InputError, MalgproError) and issubclass(NumericalError, MalgproError)
    True
    """


class InputError(MalgproError, ValueError):
    """A problem, setting or file that cannot be used as it is.

    >>> import malgpro
    >>> malgpro.Trainer(dt=-1)
    Traceback (most recent call last):
    malgpro.errors.InputError: dt must be positive; got -1.
    """


class NumericalError(MalgproError, FloatingPointError, RuntimeError):
    """A simulation left the finite numbers, or the iteration diverged.

    >>> import malgpro
    >>> try:
    ...     malgpro.solve(malgpro.problems.VectorTracking(), lr=1e6, dt=0.1)
    ... except NumericalError as error:
    ...     print(str(error)[:22])
    The iteration diverged
    """


class MalgproWarning(UserWarning):
    """A result that must not be taken at face value.

    >>> import warnings, malgpro
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = malgpro.solve(malgpro.problems.BlackScholes(), dt=0.1, max_iterations=1)
    >>> caught[-1].category.__name__, result.status
    ('MalgproWarning', 'max_iterations')
    """
