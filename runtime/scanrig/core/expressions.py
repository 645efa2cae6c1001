"""The expression language: a small subset of Python's syntax, checked and compiled once."""

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from scanrig.core.errors import unknown
from scanrig.core.values import Quality

MAX_CHARACTERS = 2000
MAX_DEPTH = 60
# A chained comparison repeats its middle terms, so nested ones double the code at each level.
_MAX_SOURCE = 50_000
_TOO_INVOLVED = "too involved; compute a part of it in a formula block"

_CONSTANTS = {"true": True, "false": False, "pi": math.pi}
_ELEMENTWISE = ("sqrt", "exp", "log", "log10", "sin", "cos", "tan", "tanh", "floor", "ceil")
_REDUCTIONS = ("min", "max", "sum", "mean", "norm")
_ARITHMETIC = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Mod: "%"}
_ARITHMETIC |= {ast.FloorDiv: "//"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_COMPARISONS |= {ast.NotEq: "!="}
_HINTS = {"&&": '"and"', "||": '"or"', "^": '"**" for a power', "<>": '"!="', "≥": '">="'}
_HINTS |= {"≤": '"<="', "&": '"and"', "|": '"or"'}


def _finite(number: float) -> float:
    if not math.isfinite(number):
        raise ArithmeticError("the result is not finite")
    return number


_NAMESPACE: dict[str, Any] = {
    "__builtins__": {},
    "math": math,
    "np": np,
    "finite": _finite,
    **{function.__name__: function for function in (abs, min, max, float, bool)},
}


class Symbol(NamedTuple):
    """Where a name's value lies in the list that an expression is evaluated on."""

    slot: int
    length: int | None = None
    states: tuple[str, ...] = ()
    """The names by which its values are written, as in `stage == "full"`."""
    number: bool = False
    """Whether it is known to hold numbers, and not a bool."""


class _Code(NamedTuple):
    source: str
    length: int | None = None
    states: tuple[str, ...] = ()


class Expression:
    """An expression over named values. Raises ValueError, with the reason, if it is not valid.

    `evaluate(values)` raises ArithmeticError or ValueError where the mathematics fails.
    `states` are those that the result may name, as in `"full" if level > 80 else "idle"`.
    """

    def __init__(
        self, text: str, symbols: Mapping[str, Symbol], states: tuple[str, ...] = ()
    ) -> None:
        translator = _Translator(symbols)
        code = translator.translate(_parse(text), 0, 1, states)
        _common_states([code, _Code("", states=states)])
        self.text = text
        self.length = code.length
        """None for a number or a bool."""
        self.states = code.states
        """The states of which the result is one, if it is a state."""
        self.reads = translator.reads
        """The slot of each name that it reads."""
        self._slots = tuple(self.reads.values())
        self._numbers = {name for name in self.reads if symbols[name].number}
        # The source is built from the checked tree alone; none of the user's text is in it.
        try:
            evaluate = eval(f"lambda v, slack=0.0: {code.source}", _NAMESPACE)
        except (SyntaxError, RecursionError, MemoryError):
            raise ValueError(_TOO_INVOLVED) from None
        # A result that is not finite is dealt with; numpy need not warn of it in every scan.
        has_vectors = any(symbols[name].length for name in self.reads)
        self.evaluate: Callable[..., Any] = (
            np.errstate(all="ignore")(evaluate) if has_vectors else evaluate
        )

    @staticmethod
    def names_in(text: str) -> list[str]:
        """The names of the values that a text reads, each once. Raises ValueError."""
        names, waiting = [], [_parse(text)]
        while waiting:
            match waiting.pop():
                case ast.Name() | ast.Attribute() as name:
                    names.append(ast.unparse(name))
                case ast.Call(args=arguments):
                    waiting += reversed(arguments)
                case node:
                    inner = [it for it in ast.iter_child_nodes(node) if isinstance(it, ast.expr)]
                    waiting += reversed(inner)
        return [name for name in dict.fromkeys(names) if name not in _CONSTANTS]

    def test(
        self, values: Sequence[Any], quality: Sequence[Quality], slack: float = 0.0
    ) -> bool | None:
        """True or false, or None if it reads a bad value or cannot be computed.

        `slack` moves every <, <=, > and >= by that much, towards making the whole true.
        """
        for slot in self._slots:
            if quality[slot].level == "bad":
                return None
        try:
            result = self.evaluate(values, slack)
        except (ArithmeticError, ValueError):
            return None
        return bool(result) if result == result else None

    def doubt(self) -> str:
        """For a condition: a warning if a number stands where true or false is due, or else ""."""
        if (term := self.stray_number()) is None:
            return ""
        why = "is a number, which counts as true whenever it is not exactly 0"
        return f'"{term:.80}" {why}; compare it, with <, > or !='

    def stray_number(self) -> str | None:
        """For a condition: the first term that is a number where true or false is due."""
        waiting = [_parse(self.text)]
        while waiting:
            match term := waiting.pop():
                case (
                    ast.BoolOp(values=sides) | ast.Call(func=ast.Name(id="min" | "max"), args=sides)
                ):
                    waiting += reversed(sides)
                case ast.UnaryOp(op=ast.Not(), operand=operand):
                    waiting.append(operand)
                case ast.IfExp(test=choice, body=body, orelse=orelse):
                    waiting += [orelse, choice, body]
                case ast.Compare() | ast.Constant(value=bool()) | ast.Call(func=ast.Name(id="bit")):
                    pass
                case ast.Name() | ast.Attribute():
                    if (name := ast.unparse(term)) in self._numbers or name == "pi":
                        return name
                case _:
                    return ast.unparse(term)
        return None


def condition(text: str, symbols: Mapping[str, Symbol]) -> Expression:
    """An expression that gives one truth value."""
    expression = Expression(text, symbols)
    if expression.length:
        raise ValueError("gives a vector; reduce it, as in max(x) > 1")
    if expression.states:
        raise ValueError(_no_truth(expression.states))
    return expression


def alternatives(text: str) -> list[str]:
    """The sides of a condition's outermost "or", or else the condition alone. Raises ValueError."""
    match _parse(text):
        case ast.BoolOp(op=ast.Or(), values=sides):
            return [ast.unparse(side).replace("'", '"') for side in sides]
    return [text]


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_CHARACTERS:
        raise ValueError(f"longer than the limit of {MAX_CHARACTERS} characters")
    # Comments go before the lines are joined, or one would swallow the lines after it.
    text = "\n".join(line.partition("#")[0] for line in text.split("\n"))
    for foreign, native in _HINTS.items():
        if foreign in text:
            raise ValueError(f'"{foreign}" is not part of the language; write {native}')
    try:
        return ast.parse(" ".join(text.split()), mode="eval").body
    except SyntaxError as error:
        lone_equals = any(word == "=" for word in text.split())
        hint = '; compare with "=="' if lone_equals else ""
        raise ValueError(f"cannot read {text!r}: {error.msg}{hint}") from None
    except (RecursionError, MemoryError):
        raise ValueError(f"nested deeper than the limit of {MAX_DEPTH}") from None


class _Translator:
    """Turns a syntax tree into Python source, refusing every form that it does not know."""

    def __init__(self, symbols: Mapping[str, Symbol]) -> None:
        self.symbols = symbols
        self.reads: dict[str, int] = {}

    def translate(
        self, node: ast.expr, depth: int, sign: int, states: tuple[str, ...] = ()
    ) -> _Code:
        """`sign` is −1 under an odd number of `not`, and 0 where slack does not apply. `states`
        are those that a name in quotes can stand for here.
        """
        if depth > MAX_DEPTH:
            raise ValueError(f"nested deeper than the limit of {MAX_DEPTH}")

        def inner(child: ast.expr, child_sign: int = 0) -> _Code:
            return self.translate(child, depth + 1, child_sign)

        def alike(children: Sequence[ast.expr], child_sign: int = 0) -> list[_Code]:
            """Terms that stand for one another. A tag among them gives the others its states."""
            codes = {it: inner(it, child_sign) for it in children if not _is_quoted(it)}
            shared = _common_states(list(codes.values()))
            return [codes.get(it) or self.translate(it, depth + 1, 0, shared) for it in children]

        match node:
            case ast.Constant(value=str() as word):
                return _state(word, states)
            case ast.Constant(value=bool() as truth):
                return _Code(repr(truth))
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                # Floats only: a power of integers could take unbounded time and memory.
                return _Code(repr(float(number)))
            case ast.Name() | ast.Attribute():
                return self._name(ast.unparse(node))
            case ast.Subscript(value=vector, slice=position):
                return _element(inner(vector), position)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _Code(f"(not {_truth(inner(operand, -sign))})")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                code = inner(operand)
                return _Code(f"({'-+'[isinstance(op, ast.UAdd)]}{code.source})", code.length)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in (*_ARITHMETIC, ast.Pow):
                return _arithmetic(inner(left), op, inner(right))
            case ast.BoolOp(op=op, values=operands):
                word = " and " if isinstance(op, ast.And) else " or "
                return _Code(f"bool({word.join(_truth(inner(one, sign)) for one in operands)})")
            case ast.Compare(ops=ops) if all(type(op) in _COMPARISONS for op in ops):
                terms = alike([node.left, *node.comparators])
                # A deadband is in engineering units, and must not move a state.
                return _comparison(terms, ops, 0 if _common_states(terms) else sign)
            case ast.Compare(
                ops=[ast.In() | ast.NotIn() as test],
                comparators=[ast.Tuple(elts=choices) | ast.List(elts=choices)],
            ) if choices:
                term, *among = (f"finite({_scalar(it)})" for it in alike([node.left, *choices]))
                word = "in" if isinstance(test, ast.In) else "not in"
                return _Code(f"({term} {word} ({', '.join(among)},))")
            case ast.IfExp(test=choice, body=body, orelse=orelse):
                yes, no = (self.translate(it, depth + 1, sign, states) for it in (body, orelse))
                if yes.length != no.length:
                    raise ValueError('the two sides of "if … else" differ in length')
                source = f"({yes.source} if {_truth(inner(choice))} else {no.source})"
                return _Code(source, yes.length, _common_states((yes, no)))
            case ast.Call(func=ast.Name(id=function), args=arguments, keywords=[]):
                return _call(function, [inner(argument) for argument in arguments])
            case ast.Tuple():
                raise ValueError("a comma stands outside a function; write decimals with a point")
        raise ValueError(f"{ast.unparse(node)!r:.80} is not part of the expression language")

    def _name(self, name: str) -> _Code:
        if symbol := self.symbols.get(name):
            self.reads[name] = symbol.slot
            return _Code(f"v[{symbol.slot}]", symbol.length, symbol.states)
        if name in _CONSTANTS:
            return _Code(repr(_CONSTANTS[name]))
        if any(name in self.symbols[read].states for read in self.reads):
            raise ValueError(f'no tag "{name}"; the name of a state goes in quotes')
        raise ValueError(unknown("tag", name, self.symbols))


def _is_quoted(node: ast.expr) -> bool:
    """Whether a term is, or chooses between, names in quotes."""
    if isinstance(node, ast.IfExp):
        return _is_quoted(node.body) or _is_quoted(node.orelse)
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _state(word: str, states: tuple[str, ...]) -> _Code:
    if not states:
        raise ValueError(
            f'{word!r:.80} is in quotes, so it names a state, but no tag with "states" goes with it'
        )
    if word not in states:
        raise ValueError(unknown("state", word, states))
    return _Code(repr(float(states.index(word))), states=states)


def _common_states(codes: Sequence[_Code]) -> tuple[str, ...]:
    found = {code.states for code in codes if code.states}
    if len(found) > 1:
        raise ValueError("mixes tags whose states differ; compare each with a name in quotes")
    return found.pop() if found else ()


def _no_truth(states: tuple[str, ...]) -> str:
    return f'a state is neither true nor false; compare it, as in x == "{states[-1]}"'


def _truth(code: _Code) -> str:
    if code.states:
        raise ValueError(_no_truth(code.states))
    return _scalar(code)


def _scalar(code: _Code) -> str:
    if code.length:
        raise ValueError("a vector is neither true nor false; reduce it, as in max(x) > 1")
    return code.source


def _common_length(codes: Sequence[_Code]) -> int | None:
    lengths = sorted({code.length for code in codes if code.length})
    if len(lengths) > 1:
        raise ValueError(f"vectors of {lengths[0]} and {lengths[1]} numbers do not combine")
    return lengths[0] if lengths else None


def _element(vector: _Code, position: ast.expr) -> _Code:
    written = ast.unparse(position)
    if not vector.length:
        raise ValueError("only a vector takes an index")
    if (
        not written.removeprefix("-").isdigit()
        or not -vector.length <= int(written) < vector.length
    ):
        raise ValueError(f"an index is a whole number from 0 to {vector.length - 1}")
    return _Code(f"float({vector.source}[{int(written)}])")


def _arithmetic(left: _Code, op: ast.operator, right: _Code) -> _Code:
    length = _common_length((left, right))
    if isinstance(op, ast.Pow):
        power = "np.power" if length else "math.pow"
        return _Code(f"{power}({left.source}, {right.source})", length)
    return _Code(f"({left.source} {_ARITHMETIC[type(op)]} {right.source})", length)


def _comparison(operands: Sequence[_Code], ops: Sequence[ast.cmpop], sign: int) -> _Code:
    # A comparison with NaN is quietly false, which would leave an interlock untripped.
    sides = [s if "(" not in s else f"finite({s})" for s in map(_scalar, operands)]
    if sum(map(len, sides)) > _MAX_SOURCE:
        raise ValueError(_TOO_INVOLVED)
    parts = []
    for left, op, right in zip(sides, ops, sides[1:], strict=False):
        symbol = _COMPARISONS[type(op)]
        direction = sign * {"<": 1, ">": -1}.get(symbol[0], 0)
        slack = ("", " + slack", " - slack")[direction]
        parts.append(f"{left} {symbol} {right}{slack}")
    return _Code(f"({' and '.join(parts)})")


def _call(function: str, arguments: Sequence[_Code]) -> _Code:
    length = _common_length(arguments)
    sources = [argument.source for argument in arguments]
    match function, sources:
        case "abs", [x]:
            return _Code(f"abs({x})", length)
        case _, [x] if function in _ELEMENTWISE:
            return _Code(
                f"np.{function}({x})" if length else f"float(math.{function}({x}))", length
            )
        case _, [x] if function in _REDUCTIONS and length:
            return _Code(f"float(np.{function.replace('norm', 'linalg.norm')}({x}))")
        case "bit", [word, place] if not length:
            # Division rounds down, so a negative word gives the bits of its two's complement.
            return _Code(f"(finite({word}) // math.pow(2.0, {place}) % 2.0 == 1.0)")
        case "clamp", [_, _, _]:
            return _call("min", [_call("max", arguments[:2]), arguments[2]])
        case "min" | "max", [x, y] if length:
            return _Code(f"np.{function}imum({x}, {y})", length)
        case "min" | "max", [_, _, *_] if not length:
            return _Code(f"{function}({', '.join(f'finite({x})' for x in sources)})")
    usage = {"clamp": "clamp(x, low, high)", "abs": "abs(x)", "bit": "bit(word, 0)"}
    usage |= {name: f"{name}(x)" for name in _ELEMENTWISE}
    usage |= {name: f"{name}(vector)" for name in _REDUCTIONS}
    usage |= {name: f"{name}(a, b) or {name}(vector)" for name in ("min", "max")}
    if function in usage:
        raise ValueError(f"write {usage[function]}")
    raise ValueError(unknown("function", function, usage))
