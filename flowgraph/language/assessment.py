"""What a model states for its assessor: the laws of uncertain parameters, and requirements."""

import sympy as sp

from flowgraph.errors import ModelError
from flowgraph.expressions import Law, transform
from flowgraph.language import laws
from flowgraph.language import syntax as sx
from flowgraph.language.arguments import Building, Call
from flowgraph.language.declarations import Requirement
from flowgraph.language.dependence import refuse_s, refuse_s_in_times, refuse_state
from flowgraph.language.namespace import Definition
from flowgraph.language.scope import Scope
from flowgraph.numeric.status import NumericError

_SIGNS = {"<": "<", "<=": "<=", "≤": "<=", ">": ">", ">=": ">=", "≥": ">="}
_CUT_AT_ZERO = "normal"  # the one family whose argument `mean` is not quite its mean


def law_of_parameter(builder: Building, definition: Definition) -> Law:
    """Return the law after the `~` of a `param`, or that which a setting gives it."""
    node, scope, what = definition.body, definition.body_scope or definition.scope, f"the law of '{definition.name}'"
    assert isinstance(node, sx.Expr)
    if not isinstance(node, sx.CallExpr | sx.RefExpr):
        raise scope.fault(node, "a distribution must follow '~'", "such as lognormal(mean=2e-5, error_factor=3)")
    law = laws.law(builder, node, scope)
    refuse_s(builder, law, what, node, scope)
    refuse_state(law, what, "it says how well the parameter is known", node, scope)
    return law if law.name else law.renamed(scope.source.written(node))


def mean_of_parameter(builder: Building, definition: Definition) -> sp.Expr:
    """Return the value that an uncertain parameter has outside a study of its uncertainty."""
    node, scope, law = definition.body, definition.body_scope or definition.scope, law_of_parameter(builder, definition)
    assert isinstance(node, sx.Expr)
    try:
        _check_arguments(valued := builder.at_defaults(law, scope))
    except NumericError as error:
        raise ModelError(str(error), scope.place(node)) from None
    is_numeric = all(isinstance(x, sp.Expr) and x.is_comparable for x in valued.parameters)
    if valued.entry and is_numeric and (caution := valued.entry.caution(*map(float, valued.parameters))):
        hint = f"no draw of '{definition.name}' is negative; a lognormal or a gamma law keeps the mean that it is given"
        builder.names.slips.append(scope.place(node).describe("warning", caution, hint))
    call = Call(builder, node, scope) if isinstance(node, sx.CallExpr) else None
    if call and "mean" in call.named and law.family != _CUT_AT_ZERO:
        return call.build(call.named["mean"])
    means = [(weight, part.closed_form("moment", 1)) for weight, part in law.components()]
    if any(mean is None for _, mean in means):
        return transform(law, sp.S.Zero, 1)
    if (mean := sp.Add(*(weight * mean for weight, mean in means))).is_infinite:
        raise scope.fault(node, f"'{definition.name}' takes its law's mean as its value, but this one's is infinite")
    return mean


def _check_arguments(law: Law) -> None:
    """Raise the fault of an argument out of its range. No engine would see it, since they get only the mean."""
    for _, part in law.components():
        if part.base:
            _check_arguments(part.base.renamed(law.name))
        values = dict(zip(part.entry.names, part.parameters)) if part.entry else {}
        numbers = {name: complex(x) for name, x in values.items() if isinstance(x, sp.Expr) and x.is_number}
        for argument in part.entry.arguments if part.entry else ():
            if argument.name in numbers and argument.against in (None, *numbers):
                other = (argument.against, numbers[argument.against]) if argument.against else ()
                argument.check(law.name, argument.label or argument.name, numbers[argument.name], *other)


def requirement(builder: Building, node: sx.RequireStmt, scope: Scope) -> Requirement:
    chain = node.condition
    if not (isinstance(chain, sx.ChainExpr) and all(sign.text in _SIGNS for sign in chain.operators)):
        hint = "write one such as: require U < 1e-3; for several, write a line each"
        raise scope.fault(chain, "a requirement compares results by <, <=, > or >=", hint)
    sides = [builder.build(operand, scope) for operand in chain.operands]
    for side, operand in zip(sides, chain.operands):
        refuse_state(side, "a requirement", "compare a measure of it, such as prob({0} > 0)", operand, scope)
        refuse_s_in_times(builder, side, operand, scope)
    turns = [f"{name} = {value}" for name, value in scope.local.items()]
    turns += [f"{name} = {row.table.rows[row.number][0].text}" for name, row in scope.rows.items()]
    where = [f"in {scope.use.name}"] if scope.use else []
    where += [f"for {', '.join(turns)}"] if turns else []
    return Requirement(
        " ".join([scope.source.written(chain), *where]),
        sides,
        [scope.source.written(operand) for operand in chain.operands],
        [_SIGNS[sign.text] for sign in chain.operators],
        node.reason.text if node.reason else "",
        scope.place(chain),
    )
