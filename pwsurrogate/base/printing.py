"""Names and counts on their way into a message or a display."""

from collections.abc import Iterable


def printable(name: str) -> str:
    """The text with its control characters spelled out, so that it cannot steer a display."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def shortened(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def describe(error: BaseException) -> str:
    """Another library's error, on one line of moderate length."""
    text = " ".join(str(error).split())
    if len(text) > 400:
        text = f"{text[:150]} ... {text[-250:]}"
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def condition(factors: Iterable[float], labels: Iterable[str], sign: str, limit: float) -> str:
    """A linear condition, as in "a - 2 b <= 1"."""
    terms = [
        ("- " if factor < 0 else "+ ") + ("" if abs(factor) == 1 else f"{abs(factor):.6g} ") + label
        for factor, label in zip(factors, map(printable, labels), strict=True)
        if factor
    ]
    left = " ".join(terms).removeprefix("+ ") or "0"
    return f"{shortened('-' + left[2:] if left[0] == '-' else left, 120)} {sign} {limit:.6g}"
