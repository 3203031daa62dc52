"""Pickles that do not depend on the package's layout."""

from typing import TypeVar

T = TypeVar("T")


def pickled_by_name(definition: T) -> T:
    """Pickle this class or function as `pwsurrogate.NAME`, wherever its module moves.

    Its name must stand in the package's table of homes, and can never change. A record's new
    fields go last and have defaults, since its pickles give them by position.
    """
    definition.__module__ = "pwsurrogate"
    return definition
