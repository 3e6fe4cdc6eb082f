"""Split an lme4 formula into its response, fixed part, offsets and random-effect terms."""

import ast
import re
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import formulaic
from formulaic.transforms import TRANSFORMS

from wemix import limits
from wemix.covariance.structures import STRUCTURES
from wemix.errors import InputError, unknown
from wemix.model.formula_text import (
    EXAMPLE,
    QUOTED,
    as_call,
    for_formulaic,
    has_bar,
    misspelled_name,
    most_terms,
    quote_awkward_names,
    signed_terms,
    split,
)
from wemix.model.functions import FUNCTIONS

_NAME = re.compile(r"`([^`]+)`|([\w.]+)")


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
    """`columns` are the names in the data. `offset` is one of them, to add as an offset."""
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(f"The formula is longer than {limits.FORMULA_CHARACTERS:,} characters.")
    quoted = quote_awkward_names(text, columns)
    try:
        return _parse(text, quoted, columns, offset)
    except InputError as error:
        raise misspelled_name(quoted, columns) or error from None


def _parse(text: str, quoted: str, columns: tuple[str, ...], offset: str | None) -> Formula:
    sides = split(quoted, "~")
    if len(sides) != 2 or not sides[0].strip():
        raise InputError(f"The formula needs one '~' with the outcome before it, as in {EXAMPLE}.")
    fixed, random = "", []
    offsets = []
    if offset is not None:
        offsets.append(_part(f"0 + `{_known(offset, columns)}`", columns, shown=offset))
    for sign, term in signed_terms(sides[1]):
        function, inside = as_call(term)
        if sign == "+" and function == "offset":
            offsets.append(_expression(inside, columns))
        elif sign == "+" and function in ("", *STRUCTURES) and len(split(inside, "|")) > 1:
            random.extend(_random_terms(function, inside, columns))
        elif function and len(split(inside, "|")) > 1 and function not in _callable_names():
            raise unknown("covariance structure", function, STRUCTURES)
        else:
            fixed += f" {sign} {term}"
    if not random:
        raise InputError(f"The formula has no random-effect term in parentheses, as in {EXAMPLE}.")
    response = _expression(sides[0], columns)
    found = Formula(
        text,
        response,
        _part(f"1{fixed}", columns, fixed.removeprefix(" + ")),
        tuple(offsets),
        tuple(random),
    )
    if response.column in found.predictors:
        raise InputError(f"The outcome {response.column!r} is on both sides of the formula.")
    return found


def _callable_names() -> set[str]:
    return {*TRANSFORMS, *FUNCTIONS}


def _random_terms(function: str, inside: str, columns: tuple[str, ...]) -> list[RandomTerm]:
    effects, *middle, groups = split(inside, "|")
    if middle not in ([], [""]) or not effects.strip() or (middle and function not in ("", "diag")):
        raise InputError(
            f"Cannot read the random-effect term ({inside}). Write (x | g) or (x || g)."
        )
    part = _part(effects, columns, effects)
    if not len(part.terms):
        raise InputError(f"The random-effect term ({inside}) has no effects.")
    structure = "diag" if middle else function or "us"
    return [RandomTerm(part, group, structure) for group in _groups(groups, columns)]


def _groups(text: str, columns: tuple[str, ...]) -> list[tuple[str, ...]]:
    """`a/b` is `a` and `b:a`, as lme4 names them."""
    found: list[tuple[str, ...]] = []
    for stage in split(text, "/"):
        choices = []
        for factor in split(stage, ":"):
            function, inside = as_call(factor)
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
    plain = _NAME.fullmatch(text) or as_call(text)[0]
    part = _part(f"0 + {text}" if plain else f"0 + I({text})", columns, text)
    if not part.columns:
        raise InputError(f"{text!r} in the formula uses no column of the data.")
    return part


def _part(text: str, columns: tuple[str, ...], shown: str) -> Part:
    """`shown` is what the user wrote, for messages."""
    shown = shown.strip()
    if "." in map(str.strip, split(text, "+-*:")):
        raise InputError("'.' does not stand for the other columns here. Name each one.")
    if has_bar(text):
        raise InputError(
            f"A random-effect term must stand alone in parentheses, after a '+', as in {EXAMPLE}."
        )
    if most_terms(text) > limits.FORMULA_TERMS:
        raise InputError(f"The formula could expand to more than {limits.FORMULA_TERMS:,} terms.")
    try:
        terms = formulaic.Formula(for_formulaic(text))
    except Exception as error:  # formulaic lets several of Python's own errors through
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise InputError(f"Cannot read {shown!r} in the formula: {reason}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise InputError(f"Cannot read {shown!r} in the formula.")
    used: list[str] = []
    lookups: list[str] = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            lookups.append(_known(factor.expr, columns))
        elif factor.eval_method.value == "python":
            used.extend(_columns_in_code(factor.expr, columns))
    return Part(shown, terms, tuple(dict.fromkeys(lookups + used)), tuple(dict.fromkeys(lookups)))


def _columns_in_code(code: str, columns: tuple[str, ...]) -> list[str]:
    pieces, aliases = QUOTED.split(code), {}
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
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add) and _is_boolean(node):
            raise InputError(
                f"In {code!r}, Python would add the comparisons as a logical 'or'. To count them, "
                "write 1 * (a > 0) + (b > 0); for 'or', write (a > 0) | (b > 0)."
            )
        if not isinstance(node, ast.Name):
            continue
        name = aliases.get(node.id, node.id)
        if id(node) in called:
            if name not in _callable_names():
                raise unknown("function", name, sorted(_callable_names()))
        elif name in columns or name not in _callable_names():
            used.append(_known(name, columns))
    return used


def _is_boolean(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp):
        return _is_boolean(node.left) and _is_boolean(node.right)
    return (
        _is_boolean(node.operand)
        if isinstance(node, ast.UnaryOp)
        else isinstance(node, ast.Compare)
    )
