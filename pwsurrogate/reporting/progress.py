"""The progress line."""

from pwsurrogate.core.progress import progress_bar

__all__ = ["progress_bar"]
