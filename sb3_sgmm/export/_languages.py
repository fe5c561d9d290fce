"""
Print one description of a computation as C or as Structured Text.

The description is source text in a small subset of Python, which is parsed and never run:

- functions, whose parameters are annotated with their C types, and whose only ``return`` is their last statement;
- declarations such as ``total: float = 0.0``, ``p: int``, ``is_set: bool`` and ``x: float[4]``;
- assignments, ``if``, ``for`` over a ``range``, and comments on lines of their own;
- arithmetic, comparisons, ``and``, ``or``, ``not``, and the calls of ``_BUILT_INS``;
- ``class State``, whose fields last from one step to the next and are spelled ``state.field``.

C gets a function for each function. A PLC gets a single function block, so there every call is inlined.
"""

import ast
import json
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from string import Template
from typing import Any, ClassVar

import numpy as np

#: Rows of numbers, and the comments that stand between them
Table = Sequence[np.ndarray | str]
#: The one table that C defines outside its functions, and reads by the macro SGMM_P
PARAMETERS = "parameters"
#: The largest REAL that PLC compilers accept as a literal
LARGEST_REAL = 3.402823e38

# Each operator's precedence, its C and its Structured Text
_OPERATORS: dict[type, tuple[int, str, str]] = {
    ast.Or: (1, "||", "OR"),
    ast.And: (1, "&&", "AND"),
    ast.Eq: (2, "==", "="),
    ast.NotEq: (2, "!=", "<>"),
    ast.Lt: (2, "<", "<"),
    ast.LtE: (2, "<=", "<="),
    ast.Gt: (2, ">", ">"),
    ast.GtE: (2, ">=", ">="),
    ast.Add: (3, "+", "+"),
    ast.Sub: (3, "-", "-"),
    ast.Mult: (4, "*", "*"),
    ast.Div: (4, "/", "/"),
    ast.USub: (5, "-", "-"),
    ast.Not: (5, "!", "NOT "),
}

# Each call's C and its Structured Text. Those that only a C header needs have no second.
_BUILT_INS = {
    "is_finite": ("{prefix}_sgmm_is_finite(&{0})", f"({{0}} >= -{LARGEST_REAL} AND {{0}} <= {LARGEST_REAL})"),
    "is_within": ("({prefix}_sgmm_is_finite(&{0}) && {0} >= -{1} && {0} <= {1})", "({0} >= -{1} AND {0} <= {1})"),
    "abs": ("({0} < 0.0f ? -{0} : {0})", "ABS({0})"),
    "is_nan": ("{prefix}_sgmm_is_nan(&{0})", "({0} <> {0})"),
    "exp_of_minus": ("{prefix}_sgmm_exp({0})", "EXP(-{0})"),
    "clip": ("{prefix}_sgmm_clip({0}, {1}, {2})", "LIMIT({1}, {0}, {2})"),
    "round": ("(float)lrintf({0})", "DINT_TO_REAL(REAL_TO_DINT({0}))"),
    "allows": ("(!{0} || {0}[{1}])", "{0}[{1}]"),
    "round_large": ("rintf({0})",),
    "nan": ("{prefix}_sgmm_nan()",),
}


@dataclass(frozen=True)
class Program:
    """
    A description, with the data that it refers to by name.

    :param source: Its functions. C keeps those whose names start with an underscore for itself.
    :param tables: Arrays that never change
    :param constants: Whole numbers, in capitals. C has them as macros behind the header's prefix.
    """

    source: str
    tables: Mapping[str, Table] = field(default_factory=dict)
    constants: Mapping[str, int] = field(default_factory=dict)

    def __add__(self, other: "Program | str") -> "Program":
        other = Program(other) if isinstance(other, str) else other
        return Program(self.source + other.source, {**self.tables, **other.tables}, {**self.constants, **other.constants})


@dataclass(frozen=True)
class Variable:
    """A declaration of Structured Text. ``size`` is None unless it is an array."""

    name: str
    type: str
    size: int | None = None
    initial: Table = ()
    comment: str = ""


def fill(template: str, **parts: Any) -> str:
    """Substitute each ``$name``. One that stands alone on its line takes any number of lines, and indents them all."""

    def block(match: re.Match[str]) -> str:
        part = parts[match[2]]
        lines = part.strip("\n").splitlines() if isinstance(part, str) else part
        return "".join(f"{match[1]}{line}\n" if line else "\n" for line in lines).replace("$", "$$")

    return Template(re.sub(r"(?m)^( *)\$(\w+)\n", block, template)).substitute(parts)


def number(value: float) -> str:
    """The shortest text of a float32 that has a decimal point, which Structured Text demands."""
    short = str(np.float32(value))
    return short if "e" not in short else np.format_float_scientific(np.float32(value), trim="0")


def quoted(name: str) -> str:
    """A name as a JSON string that cannot end or nest a comment, or form a trigraph or a PLC's pragma."""
    dangers = r"(?<=\*)[/)]|(?<=[/(])\*|(?<=\?)\?|[{}]"
    return re.sub(dangers, lambda match: f"\\u{ord(match[0]):04x}", json.dumps(name))


def wrapped(words: Iterable[str]) -> list[str]:
    return textwrap.wrap(" ".join(words), 120, subsequent_indent="    ", break_on_hyphens=False)


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def flattened(table: Table) -> np.ndarray:
    return np.concatenate([np.ravel(row) for row in table if not isinstance(row, str)])


class _Printer(ABC):
    """What the two languages share: expressions, and the walk over statements."""

    #: 0 or 1: which spelling of an operator or a built-in is this language's
    language: ClassVar[int]

    def __init__(self, program: Program, prefix: str) -> None:
        self.program, self.prefix = program, prefix
        # As strings, comments survive parsing.
        tree = ast.parse(re.sub(r"(?m)^( *)# (.*)$", lambda match: match[1] + repr(match[2]), program.source))
        self.functions = {node.name: node for node in tree.body if isinstance(node, ast.FunctionDef)}
        self.state_fields = [each for node in tree.body if isinstance(node, ast.ClassDef) for each in node.body]

    def statements(self, nodes: Iterable[ast.stmt]) -> list[str]:
        return [line for node in nodes for line in self.statement(node)]

    @abstractmethod
    def statement(self, node: ast.stmt) -> Iterator[str]: ...

    @abstractmethod
    def operand(self, node: ast.expr) -> str:
        """A constant, a variable, an entry of an array or a call of a described function."""

    def expression(self, node: ast.expr, outer_precedence: int = 0) -> str:
        operator: ast.AST
        match node:
            case ast.Call(ast.Name(name), arguments) if name in _BUILT_INS:
                return _BUILT_INS[name][self.language].format(*map(self.expression, arguments), prefix=self.prefix)
            case ast.BinOp(left, operator, right) | ast.Compare(left, [operator], [right]):
                precedence, *symbols = _OPERATORS[type(operator)]
                text = f"{self.expression(left, precedence)} {symbols[self.language]} {self.expression(right, precedence + 1)}"
            case ast.BoolOp(operator, operands):
                precedence, *symbols = _OPERATORS[type(operator)]
                text = f" {symbols[self.language]} ".join(self.expression(each, precedence + 1) for each in operands)
            case ast.UnaryOp(operator, operand):
                precedence, *symbols = _OPERATORS[type(operator)]
                text = symbols[self.language] + self.expression(operand, precedence + 1)
            case _:
                return self.operand(node)
        return f"({text})" if precedence < outer_precedence else text

    def declared(self, node: ast.AnnAssign) -> tuple[str, int | None]:
        """A declaration's type, and its size if it is an array."""
        kind, _, size = ast.unparse(node.annotation).removesuffix("]").partition("[")
        return kind, int(self.program.constants.get(size, size)) if size else None


class CPrinter(_Printer):
    """
    Variables get a trailing underscore, since other headers make macros of plain words such as ``small`` and ``near``.

    A table other than ``PARAMETERS`` lies inside the function that reads it, and so costs nothing unless that is called.
    """

    language = 0

    def function(self, name: str) -> list[str]:
        node = self.functions[name]
        parameters = [f"{self._c_type(each.annotation)}{each.arg}_" for each in node.args.args]
        summary, result = ast.get_docstring(node), ast.unparse(node.returns) if node.returns else "void"
        used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
        tables = [self.table(each, f"{each}_") for each in self.program.tables if each in used and each != PARAMETERS]
        return [
            *([f"/* {summary} */"] if summary else []),
            f"static inline {result} {self._name(name)}({', '.join(parameters)})",
            "{",
            *indented(line for table in tables for line in table),
            *indented(self.statements(node.body[bool(summary) :])),
            "}",
        ]

    def table(self, name: str, c_name: str) -> list[str]:
        table, lines = self.program.tables[name], []
        for row in table:
            lines += [f"/* {row} */"] if isinstance(row, str) else wrapped(f"{number(each)}f," for each in np.ravel(row))
        return [f"static const float {c_name}[{len(flattened(table))}] SGMM_IN_FLASH = {{", *indented(lines), "};"]

    def struct(self) -> list[str]:
        return ["typedef struct {", *indented(self.statements(self.state_fields)), f"}} {self.prefix}_state;"]

    def statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Expr(ast.Constant(str(comment))):
                yield f"/* {comment} */"
            case ast.Expr(call):
                yield f"{self.expression(call)};"
            case ast.AnnAssign(target, _, value):
                kind, size = self.declared(node)
                ending = f"[{size}]" if size else f" = {self.expression(value)}" if value else ""
                yield f"{'float' if kind == 'float' else 'int'} {self.expression(target)}{ending};"
            case ast.Assign([target], value):
                yield f"{self.expression(target)} = {self.expression(value)};"
            case ast.AugAssign(target, operator, value):
                yield f"{self.expression(target)} {_OPERATORS[type(operator)][1]}= {self.expression(value)};"
            case ast.For(target, ast.Call(_, bounds), body):
                index, (start, stop) = self.expression(target), ["0", *map(self.expression, bounds)][-2:]
                yield from self._block(f"for (int {index} = {start}; {index} < {stop}; ++{index})", body)
            case ast.If(test, body, []):
                yield from self._block(f"if ({self.expression(test)})", body)
            case ast.If():
                yield from self._branches(node)
            case ast.Return(ast.expr() as value):
                yield f"return {self.expression(value)};"
            case _:
                raise _unsupported(node)

    def operand(self, node: ast.expr) -> str:
        match node:
            case ast.Constant(float(value)):
                return f"{number(value)}f"
            case ast.Constant(int(value)):
                return str(int(value))
            case ast.Name(name):
                return f"{self.prefix.upper()}_{name}" if name in self.program.constants else f"{name}_"
            case ast.Attribute(_, name):
                return f"state_->{name}_"
            case ast.Subscript(ast.Name(name), index) if name in self.program.tables:
                return f"{'SGMM_P(' if name == PARAMETERS else f'SGMM_READ({name}_, '}{self.expression(index)})"
            case ast.Subscript(array, index):
                return f"{self.expression(array)}[{self.expression(index)}]"
            case ast.Call(ast.Name(name), arguments):
                return f"{self._name(name)}({', '.join(map(self.expression, arguments))})"
        raise _unsupported(node)

    def _branches(self, node: ast.If) -> list[str]:
        lines = [f"if ({self.expression(node.test)}) {{", *indented(self.statements(node.body))]
        match node.orelse:
            case []:
                return [*lines, "}"]
            case [ast.If() as following]:
                first, *rest = self._branches(following)
                return [*lines, f"}} else {first}", *rest]
        return [*lines, "} else {", *indented(self.statements(node.orelse)), "}"]

    def _block(self, opening: str, body: list[ast.stmt]) -> list[str]:
        lines = self.statements(body)
        is_short = len(lines) == 1 and isinstance(body[0], ast.Assign | ast.AugAssign) and len(opening + lines[0]) < 110
        return [f"{opening} {lines[0]}"] if is_short else [f"{opening} {{", *indented(lines), "}"]

    def _name(self, function: str) -> str:
        return f"{self.prefix}_sgmm{function}" if function.startswith("_") else f"{self.prefix}_{function}"

    def _c_type(self, annotation: ast.expr | None) -> str:
        spelled = ast.literal_eval(annotation or "").replace("State", f"{self.prefix}_state")
        return spelled if spelled.endswith("*") else f"{spelled} "


class StructuredTextPrinter(_Printer):
    """Printing gathers the declarations in ``variables``, and the tables and constants that are read in ``constants``."""

    language = 1

    def __init__(self, program: Program) -> None:
        super().__init__(program, "")
        self.variables: dict[str, Variable] = {}
        self.constants: dict[str, Variable] = {}
        # While a call is inlined: what the callee's parameters and result are called in the block
        self._renames: dict[str, str] = {}
        # This declares them.
        self.statements(self.state_fields)

    def statement(self, node: ast.stmt) -> Iterator[str]:
        match node:
            case ast.Expr(ast.Constant(str(comment))):
                yield f"(* {comment} *)"
            case ast.Expr(ast.Call(ast.Name(name), arguments)):
                yield from self._inlined(name, arguments, None)
            case ast.AnnAssign(target, _, value):
                self._declare(ast.unparse(target), *self.declared(node))
                yield from self._assignment(target, value) if value else ()
            case ast.Assign([target], value):
                yield from self._assignment(target, value)
            case ast.AugAssign(target, operator, value):
                yield from self._assignment(target, ast.BinOp(target, operator, value))
            case ast.For(ast.Name(index), ast.Call(_, bounds), body):
                self._declare(index, "int", None)
                start, stop = self.expression(bounds[0]) if len(bounds) == 2 else "0", ast.unparse(bounds[-1])
                yield from st_loop(index, start, int(self.program.constants.get(stop, stop)) - 1, self.statements(body))
            case ast.If():
                yield from self._branches(node)
            case _:
                raise _unsupported(node)

    def operand(self, node: ast.expr) -> str:
        match node:
            case ast.Constant(bool() | int() | float() as value):
                return st_literal(value)
            case ast.Name(name):
                if name in self.program.constants:
                    self.constants[name] = Variable(name, "DINT", None, [np.array(self.program.constants[name])])
                elif name in self.program.tables and name not in self.constants:
                    self.constants[name] = st_table(name, self.program.tables[name])
                return self._renames.get(name, name)
            case ast.Attribute(_, name):
                return name
            case ast.Subscript(array, index):
                return f"{self.expression(array)}[{self.expression(index)}]"
        raise _unsupported(node)

    def _assignment(self, target: ast.expr, value: ast.expr) -> list[str]:
        match value:
            case ast.Call(ast.Name(name), arguments) if name in self.functions:
                return self._inlined(name, arguments, target)
        return [f"{self.expression(target)} := {self.expression(value)};"]

    def _branches(self, node: ast.If) -> list[str]:
        lines = [f"IF {self.expression(node.test)} THEN", *indented(self.statements(node.body))]
        match node.orelse:
            case []:
                return [*lines, "END_IF;"]
            case [ast.If() as following]:
                first, *rest = self._branches(following)
                return [*lines, f"ELS{first}", *rest]
        return [*lines, "ELSE", *indented(self.statements(node.orelse)), "END_IF;"]

    def _inlined(self, name: str, arguments: list[ast.expr], result: ast.expr | None) -> list[str]:
        """All functions share the block's variables, so a caller must not keep a value in one that its callee declares."""
        function, outer = self.functions[name], self._renames
        renames = {each.arg: self.expression(value) for each, value in zip(function.args.args, arguments, strict=True)}
        body = function.body
        if result is not None:
            *body, last = body
            renames[ast.unparse(last).removeprefix("return ")] = self.expression(result)
        self._renames = renames
        lines = self.statements(body)
        self._renames = outer
        return lines

    def _declare(self, name: str, kind: str, size: int | None) -> None:
        variable = Variable(name, {"float": "REAL", "int": "DINT", "bool": "BOOL"}[kind], size)
        if name not in self._renames and self.variables.setdefault(name, variable) != variable:
            raise SyntaxError(f"The description declares '{name}' with two types.")


def st_loop(index: str, first: str, last: int, body: list[str]) -> list[str]:
    """A FOR loop only where it surely turns twice, since matiec can skip one whose first and last values are equal."""
    if first == str(last):
        return [f"{index} := {first};", *body]
    if first.isdecimal():
        return [f"FOR {index} := {first} TO {last} DO", *indented(body), "END_FOR;"]
    turn = [*body, f"{index} := {index} + 1;"]
    return [f"{index} := {first};", f"WHILE {index} <= {last} DO", *indented(turn), "END_WHILE;"]


def st_literal(value: bool | int | float) -> str:
    if isinstance(value, float):
        return number(max(-LARGEST_REAL, min(value, LARGEST_REAL)))
    return str(value).upper()


def st_table(name: str, table: Table, comment: str = "") -> Variable:
    """An array that starts with the table's numbers, and has their type."""
    numbers = flattened(table)
    return Variable(name, {"f": "REAL", "i": "DINT", "b": "BOOL"}[numbers.dtype.kind], len(numbers), table, comment)


def _unsupported(node: ast.AST) -> SyntaxError:
    return SyntaxError(f"This lies outside the subset of Python that can be printed: {ast.unparse(node)}")
