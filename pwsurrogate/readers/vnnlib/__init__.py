"""VNN-LIB files: boxes of inputs, each with the linear conditions that are unsafe in it."""

from pwsurrogate.readers.vnnlib.commands import read_property
from pwsurrogate.readers.vnnlib.records import Conjunction, Property, UnsafeBox, Variable

__all__ = ["Conjunction", "Property", "UnsafeBox", "Variable", "read_property"]
