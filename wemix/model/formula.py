"""Split an lme4 formula into its response, fixed part, offsets and random-effect terms."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product

import formulaic
from formulaic.transforms import TRANSFORMS

from wemix import limits
from wemix.covariance.structures import STRUCTURES
from wemix.errors import InputError, unknown
from wemix.model.functions import FUNCTIONS

_QUOTED = re.compile(r"""(`[^`]*`|"[^"]*"|'[^']*')""")
_NAME = re.compile(r"`([^`]+)`|([\w.]+)")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}
_EXAMPLE = "'y ~ x + (1 + x | school)'"


@dataclass(frozen=True)
class Part:
    """Terms that become the columns of one matrix."""

    text: str
    terms: formulaic.SimpleFormula
    columns: tuple[str, ...]  # of the data
    lookups: tuple[str, ...]  # those of them that stand bare, outside any function

    @property
    def column(self) -> str | None:
        """For one value for each row: the data column, if the part is nothing else."""
        return self.lookups[0] if self.lookups else None


@dataclass(frozen=True)
class RandomTerm:
    effects: Part
    group: tuple[str, ...]
    structure: str


@dataclass(frozen=True)
class Formula:
    text: str
    response: Part
    fixed: Part
    offsets: tuple[Part, ...]
    random: tuple[RandomTerm, ...]

    @property
    def predictors(self) -> tuple[str, ...]:
        parts = [self.fixed, *self.offsets, *(term.effects for term in self.random)]
        return tuple(dict.fromkeys(name for part in parts for name in part.columns))

    @property
    def group_columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for term in self.random for name in term.group))


@lru_cache(maxsize=128)
def parse(text: str, columns: tuple[str, ...], offset: str | None = None) -> Formula:
    """`columns` are the names in the data, and `offset` is one more offset. Every failure is an `InputError`."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The formula is longer than {limits.FORMULA_CHARACTERS:,} characters.")
    sides = _split(_quote_awkward_names(text, columns), "~")
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"The formula needs one '~' with the outcome before it, as in {_EXAMPLE}.")
    fixed, random = "", []
    offsets = [] if offset is None else [_expression(f"`{_known(offset, columns)}`", columns)]
    for sign, term in _signed_terms(sides[1]):
        function, inside = _call(term)
        if sign == "+" and function == "offset":
            offsets.append(_expression(inside, columns))
        elif sign == "+" and function in ("", *STRUCTURES) and len(_split(inside, "|")) > 1:
            random.extend(_random_terms(function, inside, columns))
        elif function and len(_split(inside, "|")) > 1 and function not in _callable_names():
            raise unknown("covariance structure", function, STRUCTURES)
        else:
            fixed += f" {sign} {term}"
    if not random:
        raise InputError(f"The formula has no random-effect term in parentheses, as in {_EXAMPLE}.")
    response = _expression(sides[0], columns)
    found = Formula(text, response, _part(f"1{fixed}", columns), tuple(offsets), tuple(random))
    if response.column in found.predictors:
        raise InputError(f"The outcome {response.column!r} is on both sides of the formula.")
    return found


def _callable_names() -> set[str]:
    return {*TRANSFORMS, *FUNCTIONS}


def _quote_awkward_names(text: str, columns: tuple[str, ...]) -> str:
    """Put backticks round names with spaces, dots or accents, which mean nothing else there."""
    awkward = [
        name
        for name in columns
        if name in text
        and not (name.isascii() and name.isidentifier())
        and re.fullmatch(r"[^\W\d](?:[\w. \u0300-\u036f]*[\w.\u0300-\u036f])?", name)
    ]
    if not awkward:
        return text
    names = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True)))
    pieces = _QUOTED.split(text)
    pieces[::2] = [re.sub(rf"(?<![\w.])({names})(?![\w.(])", r"`\1`", p) for p in pieces[::2]]
    return "".join(pieces)


def _depths(text: str) -> Iterator[tuple[int, str, int]]:
    """Each unquoted character, with its position and the brackets that are open around it."""
    expected: list[str] = []
    quote = ""
    for position, character in enumerate(text):
        if quote:
            quote = "" if character == quote else quote
        elif character in "`'\"":
            quote = character
        else:
            if character in _CLOSERS.values() and (not expected or expected.pop() != character):
                raise InputError(f"The formula has an unmatched {character!r}.")
            yield position, character, len(expected)
            if character in _CLOSERS:
                expected.append(_CLOSERS[character])
            if len(expected) > limits.FORMULA_NESTING:
                raise InputError(f"The formula nests more than {limits.FORMULA_NESTING} brackets.")
    if quote or expected:
        raise InputError(f"The formula lacks a closing {quote or expected[-1]!r}.")


def _cuts(text: str, separators: str) -> list[int]:
    return [at for at, character, depth in _depths(text) if not depth and character in separators]


def _split(text: str, separators: str) -> list[str]:
    cuts = _cuts(text, separators)
    return [text[a + 1 : b] for a, b in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _signed_terms(text: str) -> list[tuple[str, str]]:
    signs = ["+", *(text[at] for at in _cuts(text, "+-"))]
    terms = [term.strip() for term in _split(text, "+-")]
    if not terms[-1]:
        raise InputError(f"The formula ends where a term should be. It should read as {_EXAMPLE}.")
    if any(sign == "-" and not term for sign, term in zip(signs, terms, strict=True)):
        raise InputError("The formula has a '-' with no term after it.")
    return [(sign, term) for sign, term in zip(signs, terms, strict=True) if term]


def _call(term: str) -> tuple[str | None, str]:
    """The name and argument of `name(...)`, with "" for bare parentheses; else None."""
    match = re.fullmatch(r"(\w*)\s*\((.*)\)", term.strip(), re.DOTALL)
    if not match or len(_cuts(term, "()")) != 2:
        return None, ""
    if not match[1] and (nested := _call(match[2]))[0] == "":
        return nested
    return match[1], match[2]


def _random_terms(function: str, inside: str, columns: tuple[str, ...]) -> list[RandomTerm]:
    effects, *middle, groups = _split(inside, "|")
    if middle not in ([], [""]) or not effects.strip() or (middle and function not in ("", "diag")):
        raise InputError(
            f"Cannot read the random-effect term ({inside}). Write (x | g) or (x || g)."
        )
    part = _part(effects, columns)
    if not len(part.terms):
        raise InputError(f"The random-effect term ({inside}) has no effects.")
    structure = "diag" if middle else function or "us"
    return [RandomTerm(part, group, structure) for group in _groups(groups, columns)]


def _groups(text: str, columns: tuple[str, ...]) -> list[tuple[str, ...]]:
    """`a/b` is `a` and `b:a`, as lme4 names them."""
    found: list[tuple[str, ...]] = []
    for stage in _split(text, "/"):
        choices = []
        for factor in _split(stage, ":"):
            function, inside = _call(factor)
            if function in ("", "C", "factor"):
                choices.append(_groups(inside, columns))
            elif match := _NAME.fullmatch(factor.strip()):
                choices.append([(_known(match[1] or match[2], columns),)])
            else:
                raise InputError(
                    f"Cannot read {text.strip()!r} as groups. Write a column, a:b or a/b."
                )
        above = found[-1] if found else ()
        for combination in product(*choices):
            found.append(tuple(dict.fromkeys([*sum(combination, ()), *above])))
            if len(found) > limits.LEVELS:
                raise InputError(f"The formula has more than {limits.LEVELS} grouping factors.")
    return found


def _known(name: str, columns: tuple[str, ...]) -> str:
    if name not in columns:
        raise unknown("column", name, columns)
    return name


def _expression(text: str, columns: tuple[str, ...]) -> Part:
    """One value for each row. Here + and * are arithmetic."""
    text = text.strip()
    plain = _NAME.fullmatch(text) or _call(text)[0]
    part = _part(f"0 + {text}" if plain else f"0 + I({text})", columns)
    if not part.columns:
        raise InputError(f"{text!r} in the formula uses no column of the data.")
    return replace(part, text=text)


def _part(text: str, columns: tuple[str, ...]) -> Part:
    if _has_bar(text):
        raise InputError(
            f"A random-effect term must stand alone in parentheses, after a '+', as in {_EXAMPLE}."
        )
    if _most_terms(text) > limits.FORMULA_TERMS:
        raise InputError(f"The formula could expand to more than {limits.FORMULA_TERMS:,} terms.")
    try:
        terms = formulaic.Formula(_python_powers(text))
    except Exception as error:  # formulaic lets several of Python's own errors through
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read {text.strip()!r} in the formula: {reason}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"Cannot read {text.strip()!r} in the formula.")
    used: list[str] = []
    lookups: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            lookups.append(_known(factor.expr, columns))
        elif factor.eval_method.value == "python":
            used.extend(_columns_in_code(factor.expr, columns))
    return Part(
        text.strip(), terms, tuple(dict.fromkeys(lookups + used)), tuple(dict.fromkeys(lookups))
    )


def _has_bar(text: str) -> bool:
    """Whether a '|' stands outside every function call."""
    return len(_split(text, "|")) > 1 or any(
        function == "" and _has_bar(inside)
        for function, inside in map(_call, _split(text, "+-*/:^"))
    )


def _most_terms(text: str) -> int:
    """A bound on the terms that formulaic would make, since `*` and `^` grow exponentially."""
    cap = limits.FORMULA_TERMS + 1
    total = 0
    for term in _split(text.replace("**", "^"), "+-"):
        crossed = 0
        for piece in _split(term, "*/"):
            joined = 1
            for factor in _split(piece, ":%"):
                base, *powers = _split(factor, "^")
                function, inside = _call(base)
                count = _most_terms(inside) if function == "" else 1
                for power in powers:
                    digits = re.sub(r"\D", "", power)[:9]
                    count = min(max(count, 2) ** min(int(digits or 1), 64), cap)
                joined = min(joined * count, cap)
            crossed = min(crossed + joined + crossed * joined, cap)
        total += crossed
    return total


def _python_powers(text: str) -> str:
    """`^` is a power, as in R. Python would read it as exclusive or."""
    pieces = _QUOTED.split(text)
    pieces[::2] = [piece.replace("^", "**") for piece in pieces[::2]]
    return "".join(pieces)


def _columns_in_code(code: str, columns: tuple[str, ...]) -> list[str]:
    pieces, aliases = _QUOTED.split(code), {}
    for i, piece in enumerate(pieces):
        if piece.startswith("`"):
            pieces[i] = f"_quoted_{i}"
            aliases[pieces[i]] = piece[1:-1]
    try:
        nodes = list(ast.walk(ast.parse("".join(pieces), mode="eval")))
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(f"Cannot read {code!r} in the formula.") from None
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    used = []
    for node in nodes:
        if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
            used.append(_known(getattr(node.args[0], "value", ""), columns))
        if not isinstance(node, ast.Name):
            continue
        name = aliases.get(node.id, node.id)
        if id(node) in called:
            if name not in _callable_names():
                raise unknown("function", name, sorted(_callable_names()))
        elif name in columns or name not in _callable_names():
            used.append(_known(name, columns))
    return used
