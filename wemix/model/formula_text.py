"""Scanning a formula's text: brackets, quotes, and the spellings that formulaic needs."""

import difflib
import keyword
import re
import unicodedata

from wemix import limits
from wemix.errors import InputError, unknown

QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
EXAMPLE = "'y ~ x + (1 + x | school)'"
_MARKS = re.compile(QUOTED.pattern + r"|[^\w\s]")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


def quote_awkward_names(text: str, columns: tuple[str, ...]) -> str:
    """Put backticks round names with spaces, dots or accents, which mean nothing else there."""
    awkward = [
        name
        for name in columns
        if name in text
        and (_is_foreign(name) or not (name.isascii() and name.isidentifier()))
        and re.fullmatch(r"[^\W\d](?:[\w. \u0300-\u036f]*[\w.\u0300-\u036f])?", name)
    ]
    if not awkward:
        return text
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pieces = QUOTED.split(text)
    pieces[::2] = [re.sub(rf"(?<![\w.])({names})(?![\w.(])", r"`\1`", p) for p in pieces[::2]]
    return "".join(pieces)


def misspelled_name(text: str, columns: tuple[str, ...]) -> InputError | None:
    """For a formula that failed: a name that lacks backticks, or is near one with spaces."""
    bare = "`".join(QUOTED.split(text)[::2])
    for name in sorted(columns, key=len, reverse=True):
        needs_quotes = len(name.strip()) > 1 and not name.isidentifier()
        if needs_quotes and re.search(rf"(?<!\w){re.escape(name)}(?!\w)", bare):
            return InputError(f"To use the column {name!r} in a formula, put it in backticks.")
    spaced = [name for name in columns if " " in name]
    for words in re.findall(r"\b[\w.]+(?: +[\w.]+)+", bare):
        if difflib.get_close_matches(words, spaced):
            return unknown("column", words, spaced)
    return None


def _cuts(text: str, separators: str) -> list[int]:
    """The positions of these characters outside all quotes and brackets."""
    expected: list[str] = []
    cuts = []
    for match in _MARKS.finditer(text):
        mark = match[0]
        if mark in "`'\"":
            raise InputError(f"The formula lacks a closing {mark}.")
        if mark in ")]}" and (not expected or expected.pop() != mark):
            raise InputError(f"The formula has an unmatched {mark!r}.")
        if not expected and mark in separators:
            cuts.append(match.start())
        if mark in _CLOSERS:
            expected.append(_CLOSERS[mark])
            if len(expected) > limits.FORMULA_NESTING:
                raise InputError(f"The formula nests more than {limits.FORMULA_NESTING} brackets.")
    if expected:
        raise InputError(f"The formula lacks a closing {expected[-1]!r}.")
    return cuts


def split(text: str, separators: str) -> list[str]:
    cuts = _cuts(text, separators)
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def signed_terms(text: str) -> list[tuple[str, str]]:
    signs = ["+", *(text[at] for at in _cuts(text, "+-"))]
    terms = [term.strip() for term in split(text, "+-")]
    if not terms[-1]:
        raise InputError(f"The formula ends where a term should be. It should read as {EXAMPLE}.")
    if any(sign == "-" and not term for sign, term in zip(signs, terms, strict=True)):
        raise InputError("The formula has a '-' with no term after it.")
    return [(sign, term) for sign, term in zip(signs, terms, strict=True) if term]


def as_call(term: str) -> tuple[str | None, str]:
    """The name and argument of `name(...)`, with "" for bare parentheses; else None."""
    match = re.fullmatch(r"(\w*)\s*\((.*)\)", term.strip(), re.DOTALL)
    if not match or len(_cuts(term, "()")) != 2:
        return None, ""
    if not match[1] and (nested := as_call(match[2]))[0] == "":
        return nested
    return match[1], match[2]


def has_bar(text: str) -> bool:
    """Whether a '|' stands outside every function call."""
    if "|" not in text:
        return False
    return len(split(text, "|")) > 1 or any(
        function == "" and has_bar(inside)
        for function, inside in map(as_call, split(text, "+-*/:^"))
    )


def most_terms(text: str) -> int:
    """A bound on the terms that formulaic would make, since `*` and `^` grow exponentially."""
    cap = limits.FORMULA_TERMS + 1
    total = 0
    for term in split(text.replace("**", "^"), "+-"):
        crossed = 0
        for piece in split(term, "*/"):
            joined = 1
            for factor in split(piece, ":%"):
                base, *powers = split(factor, "^")
                function, inside = as_call(base)
                count = most_terms(inside) if function == "" else 1
                for power in powers:
                    digits = re.sub(r"\D", "", power)[:9]
                    count = min(max(count, 2) ** min(int(digits or 1), 64), cap)
                joined = min(joined * count, cap)
            crossed = min(crossed + joined + crossed * joined, cap)
        total += crossed
    return total


def for_formulaic(text: str) -> str:
    """`^` is a power, as in R, and not Python's exclusive or. Inside a function, a name that
    Python would reject or respell is looked up through Q."""
    pieces, in_code = QUOTED.split(text), [False]
    for i, piece in enumerate(pieces):
        if i % 2 == 0:
            pieces[i] = piece.replace("^", "**")
            for bracket in re.findall(r"\w?[(\[{]|[)\]}]", piece):
                in_code = in_code[:-1] if bracket in ")]}" else [*in_code, bracket != "("]
        elif piece[0] == "`" and any(in_code) and _is_foreign(piece[1:-1]):
            pieces[i] = f"Q({piece[1:-1]!r})"
    return "".join(pieces)


def _is_foreign(name: str) -> bool:
    return keyword.iskeyword(name) or unicodedata.normalize("NFKC", name) != name
