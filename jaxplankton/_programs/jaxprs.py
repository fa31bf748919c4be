"""Reading and rewriting traced programs."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jax.interpreters import partial_eval as pe

# Stands for its `jaxpr`. It has no derivative, so it is put in only once all derivatives are taken.
inline_p = Primitive("jaxplankton_inline")
inline_p.multiple_results = True
inline_p.def_abstract_eval(lambda *_, jaxpr: jaxpr.out_avals)
mlir.register_lowering(inline_p, mlir.lower_fun(lambda *args, jaxpr: jaxpr_as_fun(jaxpr)(*args)))


def _batch_inline(_: object, args: Sequence[Any], axes: Sequence[int | None], *, jaxpr: ClosedJaxpr) -> Any:
    if all(axis is None for axis in axes):
        return inline_p.bind(*args, jaxpr=jaxpr), [None] * len(jaxpr.out_avals)
    return jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*args), [0] * len(jaxpr.out_avals)


batching.fancy_primitive_batchers[inline_p] = _batch_inline


def trace_as_call(function: Callable[..., Sequence[Any]], inputs: Sequence[Any]) -> ClosedJaxpr:
    """A function of arrays as one `jit` call, which can be evaluated again without visiting its body."""
    return jax.make_jaxpr(jax.jit(function))(*inputs)


def pruned(
    closed: ClosedJaxpr, outputs: Sequence[bool] | None = None, keep_inputs: bool = True
) -> tuple[ClosedJaxpr, list[bool]]:
    """A program without what these outputs (by default all) do not need, and which inputs remain."""
    wanted = [True] * len(closed.out_avals) if outputs is None else list(outputs)
    if closed.consts:  # JAX prunes only programs with no constants. Those of a `jit` call are inside it.
        closed = trace_as_call(jaxpr_as_fun(closed), closed.in_avals)
    jaxpr, inputs = pe.dce_jaxpr(closed.jaxpr, wanted, instantiate=keep_inputs)
    return ClosedJaxpr(jaxpr, ()), list(inputs)


def bind(equation: JaxprEqn, values: Sequence[Any], **changes: object) -> list[Any]:
    """Apply an equation's operation to other values, and perhaps with other settings."""
    primitive = equation.primitive
    with equation.ctx.manager:
        found = primitive.bind(*values, **primitive.get_bind_params({**equation.params, **changes}))
    return list(found) if primitive.multiple_results else [found]


def replaced(equation: JaxprEqn, function: Callable[[list[Any]], Sequence[Any]]) -> JaxprEqn:
    """An equation that computes the same outputs as `function(inputs)`."""
    variables: list[Any] = [variable for variable in equation.invars if not isinstance(variable, Literal)]

    def with_literals(*values: object) -> Sequence[Any]:
        given = iter(values)
        return function([v.val if isinstance(v, Literal) else next(given) for v in equation.invars])

    closed = jax.make_jaxpr(with_literals)(*(variable.aval for variable in variables))
    return equation.replace(invars=variables, primitive=inline_p, params={"jaxpr": closed})


def _programs_of(equation: JaxprEqn) -> Iterator[Jaxpr | ClosedJaxpr]:
    for setting in equation.params.values():
        for value in setting if isinstance(setting, tuple) else (setting,):
            if isinstance(value, Jaxpr | ClosedJaxpr):
                yield value


def jaxprs_of(equation: JaxprEqn) -> list[Jaxpr]:
    """The programs that an operation holds, such as a loop's test and body."""
    return [each if isinstance(each, Jaxpr) else each.jaxpr for each in _programs_of(equation)]


def equations_in(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every operation at any depth. A program that is called from several places is read once."""
    waiting, seen = [jaxpr], {id(jaxpr)}
    while waiting:
        for equation in waiting.pop().eqns:
            yield equation
            for inner in jaxprs_of(equation):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


class Rewriter:
    """Replaces each operation for which `rule` gives another, and looks inside those for which it gives None.

    What is shared stays shared, and what does not change is not copied.
    """

    def __init__(self, rule: Callable[[JaxprEqn], JaxprEqn | None]) -> None:
        self._rule = rule
        self._done: dict[int, tuple[object, Any]] = {}

    def __call__(self, value: object) -> Any:
        if isinstance(value, tuple):
            parts = [self(part) for part in value]
            if all(new is old for new, old in zip(parts, value, strict=True)):
                return value
            return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
        if not isinstance(value, Jaxpr | ClosedJaxpr):
            return value
        if id(value) not in self._done:
            self._done[id(value)] = value, self._program(value)
        return self._done[id(value)][1]

    def inside(self, equation: JaxprEqn) -> JaxprEqn:
        """The operation with the programs that it holds rewritten."""
        settings = {name: self(value) for name, value in equation.params.items()}
        same = all(settings[name] is value for name, value in equation.params.items())
        return equation if same else equation.replace(params=settings)

    def _program(self, program: Any) -> Any:
        if not isinstance(program, Jaxpr):
            jaxpr = self(program.jaxpr)
            return program if jaxpr is program.jaxpr else ClosedJaxpr(jaxpr, program.consts)
        equations = [self._rule(equation) or self.inside(equation) for equation in program.eqns]
        same = all(new is old for new, old in zip(equations, program.eqns, strict=True))
        return program if same else program.replace(eqns=equations)


_DEFINITIONS: dict[Primitive, Callable[..., Any]] = {}


def define(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Say that a primitive of ours computes `function(*inputs, **settings)`, so that passes see into it."""
    _DEFINITIONS[primitive] = function


def expanded(closed: ClosedJaxpr) -> ClosedJaxpr:
    """A program, pruned, with each primitive of ours written out."""

    def expand(equation: JaxprEqn) -> JaxprEqn | None:
        if (function := _DEFINITIONS.get(equation.primitive)) is None:
            return None
        written = replaced(equation, lambda inputs: jax.tree.leaves(function(*inputs, **equation.params)))
        return rewriter.inside(written)

    rewriter = Rewriter(expand)
    return rewriter(pruned(closed)[0])


def largest_constant(closed: ClosedJaxpr) -> int:
    """The most elements in any array that a program holds."""
    constants = list(closed.consts)
    for equation in equations_in(closed.jaxpr):
        constants += [variable.val for variable in equation.invars if isinstance(variable, Literal)]
        for program in _programs_of(equation):
            constants += getattr(program, "consts", ())
    return max((getattr(constant, "size", 1) for constant in constants), default=0)
