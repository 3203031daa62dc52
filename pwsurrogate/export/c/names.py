"""The user's text in a C file: a function name that compiles, and names that stay comments."""

import re

from pwsurrogate.base.errors import InputError

KEYWORDS = """
    alignas alignof asm auto bool break case char const constexpr continue default do double else
    enum extern false float for goto if inline int long main nullptr register restrict return short
    signed sizeof static static_assert struct switch thread_local true typedef typeof union unsigned
    void volatile while linux unix
"""
# Each also with the suffix f or l, and with the prefix c of its complex form.
MATHEMATICS = """
    abs acos acosh asin asinh atan atan2 atanh cbrt ceil conj copysign cos cosh drem erf erfc exp
    exp10 exp2 expm1 fabs fdim finite floor fma fmax fmin fmod fpclassify frexp gamma hypot ilogb
    isfinite isgreater isinf isless isnan isnormal isunordered j0 j1 jn ldexp lgamma llrint llround
    log log10 log1p log2 logb lrint lround modf nan nearbyint nextafter nexttoward pow remainder
    remquo rint round scalb scalbln scalbn signbit signgam significand sin sincos sinh sqrt tan tanh
    tgamma trunc y0 y1 yn
"""
LIBRARY = """
    abort alloca assert bcopy bzero calloc carg cimag cproj creal clock div errno exit ffs fork
    fprintf fputc fputs free fwrite index labs llabs malloc memchr memcmp memcpy memmove memset
    offsetof printf putc putchar puts qsort rand realloc remove rename scanf signal snprintf sprintf
    strcat strchr strcmp strcpy strlen system time tolower toupper BLOCK INFINITY NAN NULL
"""
RESERVED = {*KEYWORDS.split(), *LIBRARY.split()} | {
    f"{prefix}{name}{suffix}"
    for name in MATHEMATICS.split()
    for prefix in ("", "c")
    for suffix in ("", "f", "l")
}
RESERVED_FORMS = re.compile(r"\w*_t|(U?INT|SIZE_|FP_|HUGE_|M_|MATH_)[A-Z0-9_]*")


def check_function_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(
            f"name {name!r} is not a C identifier; use ASCII letters, digits and underscores, "
            "and start with a letter"
        )
    if name in RESERVED or RESERVED_FORMS.fullmatch(name):
        raise InputError(
            f"name {name!r} is taken by C or its library; try 'predict_{name.lower()}'"
        )


def quoted(text: str) -> str:
    """One quoted line that cannot open or close a comment, or form a trigraph."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", r"\\", repr(text))
