"""Every error and warning of the package. A message names the cause and the way out."""

from pwsurrogate.base.pickles import pickled_by_name


@pickled_by_name
class SurrogateError(Exception):
    """Base of every error that pwsurrogate raises."""


@pickled_by_name
class InputError(SurrogateError, ValueError):
    """An argument, option or table is malformed or impossible."""


@pickled_by_name
class DomainError(InputError):
    """A domain is malformed, or a point lies outside it."""


@pickled_by_name
class LimitError(InputError):
    """A request is past one of the stated limits."""


@pickled_by_name
class ModelError(SurrogateError):
    """A network cannot be loaded, run or analysed."""


@pickled_by_name
class FileError(SurrogateError):
    """A file is missing, damaged or cannot be written."""


@pickled_by_name
class SolverError(SurrogateError):
    """A solver is unlicensed, cannot take the program, or fails."""


@pickled_by_name
class MissingExtraError(SurrogateError, ImportError):
    """An optional dependency is not installed."""


@pickled_by_name
class SurrogateWarning(UserWarning):
    """Base of every warning that pwsurrogate gives."""


@pickled_by_name
class ToleranceWarning(SurrogateWarning):
    """The surrogate, or an export of it, misses the tolerance that was asked for."""
