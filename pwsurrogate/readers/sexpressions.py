"""The parenthesised syntax of VNN-LIB files, with each term's line."""

import re
from dataclasses import dataclass

from pwsurrogate.base.errors import LimitError
from pwsurrogate.base.files import PathLike
from pwsurrogate.base.limits import MAX_NESTING
from pwsurrogate.readers.decoding import read_text

_TOKEN = re.compile(r';.*|"[^"]*"|[()]|[^\s();]+')
# What editors leave behind: stray byte-order marks, zero-width spaces, a true minus.
_TYPOGRAPHY = str.maketrans({"\ufeff": " ", "\u200b": " ", "\u2212": "-"})


@dataclass(frozen=True)
class Term:
    """A word, or a list of terms in parentheses."""

    line: int
    word: str = ""
    items: "tuple[Term, ...] | None" = None

    def call(self) -> "tuple[str, tuple[Term, ...]]":
        """The name and the arguments of `(name arguments...)`."""
        if self.items is None:
            raise TermError(self, f"expected '(' before {self.word[:40]!r}; a comment needs a ';'")
        if not self.items or self.items[0].items is not None:
            raise TermError(self, "expected a name after '('")
        return self.items[0].word[:40], self.items[1:]


class TermError(Exception):
    """A fault at a known line. The reader adds the file's name."""

    def __init__(self, term: Term, message: str) -> None:
        super().__init__(message)
        self.line = term.line


def read_terms(path: PathLike) -> list[Term]:
    """The outermost terms of a file."""
    lists: list[list[Term]] = [[]]
    opened: list[int] = []
    text = read_text(path).translate(_TYPOGRAPHY)
    for line, content in enumerate(text.split("\n"), start=1):
        for token in _TOKEN.findall(content):
            if token == "(":
                if len(opened) == MAX_NESTING:
                    raise LimitError(
                        f"line {line} nests parentheses past the limit of {MAX_NESTING}"
                    )
                opened.append(line)
                lists.append([])
            elif token == ")":
                if not opened:
                    raise TermError(Term(line), "this ')' closes nothing; remove it")
                items = tuple(lists.pop())
                lists[-1].append(Term(opened.pop(), items=items))
            elif token[0] != ";":
                lists[-1].append(Term(line, token))
    if opened:
        raise TermError(Term(opened[0]), "this '(' is never closed; add the missing ')'")
    return lists[0]
