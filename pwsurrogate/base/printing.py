"""Names and counts on their way into a message or a display."""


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
