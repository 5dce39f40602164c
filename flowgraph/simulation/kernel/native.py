"""What the kernel needs of numba: its options, a cache, bare pointers, and a way to call Python."""

import operator
from collections.abc import Callable
from typing import TypeVar, cast

from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model

Function = TypeVar("Function", bound=Callable)
_Values = tuple[ir.Value, ...]

# No reference counts, since nothing is allocated; and a division by zero gives inf or NaN, as in NumPy.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_USUAL = 1000  # the weight of the usual branch, against 1 for one that is seldom taken


def inlined(function: Function) -> Function:
    """Return the function, which compiled code may now call."""
    return cast(Function, register_jitable(forceinline=True, **_OPTIONS)(function))


def compiled(function: Function) -> Function:
    """Return the function as Python calls it. Its machine code is kept on disk, if any cache folder can be written."""
    try:
        return cast(Function, njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return cast(Function, njit(**_OPTIONS)(function))


def _keep_loops_plain(builder: ir.IRBuilder) -> None:
    """Keep the function's loops from being unrolled or vectorized, which only slows those of a turn or two."""
    for attribute in ("optsize", "noimplicitfloat"):
        builder.function.attributes.add(attribute)


class _RecordPointer(types.CPointer):
    """A pointer whose items are records, which are changed in place."""


register_model(_RecordPointer)(models.PointerModel)


@lower_builtin(operator.getitem, _RecordPointer, types.Integer)
def _record_at(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
    _keep_loops_plain(builder)
    return builder.gep(args[0], [args[1]])


@intrinsic
def pointers(typing: Context, arrays: types.NamedTuple, row: types.Integer) -> tuple[Signature, Callable]:
    """Return the named tuple with a pointer for each contiguous array: to this row, where it has two axes.

    An array is seven words and a pointer one, which makes the kernel much quicker both to compile and to run.
    """
    members = [(_RecordPointer if isinstance(x.dtype, types.Record) else types.CPointer)(x.dtype) for x in arrays]
    result = types.NamedTuple(members, arrays.instance_class)

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        _keep_loops_plain(builder)
        starts = []
        for kind, value in zip(arrays, cgutils.unpack_tuple(builder, args[0])):
            array = context.make_array(kind)(context, builder, value)
            offset = builder.mul(args[1], builder.extract_value(array.shape, kind.ndim - 1))
            starts.append(builder.gep(array.data, [offset]) if kind.ndim == 2 else array.data)
        return context.make_tuple(builder, result, starts)

    return result(arrays, types.intp), generate


@intrinsic
def seldom(typing: Context) -> tuple[Signature, Callable]:
    """Mark the branch that begins with this call as seldom taken, so that its code is kept off the usual path."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        for branch in (block.terminator for block in builder.function.blocks):
            if isinstance(branch, ir.ConditionalBranch) and builder.block in branch.operands:
                branch.set_weights([1 if target is builder.block else _USUAL for target in branch.operands[1:]])
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def prefetch(typing: Context, items: types.CPointer, index: types.Integer) -> tuple[Signature, Callable]:
    """Have the processor fetch an item into its cache, with no wait. The index may be out of range."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        options = [cgutils.int32_t(option) for option in (0, 3, 1)]  # for reading, into all caches, as data
        kind = ir.FunctionType(ir.VoidType(), [value.type for value in (address, *options)])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *options])
        return context.get_dummy_value()

    return types.none(items, types.intp), generate


@intrinsic
def call_python(typing: Context, address: types.Integer) -> tuple[Signature, Callable]:
    """Call the Python object with this `id`, with no arguments. What it raises, Ctrl-C too, ends the compiled call."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: _Values) -> ir.Value:
        python = context.get_python_api(builder)
        answer = python.call_function_objargs(builder.inttoptr(args[0], python.pyobj), [])
        answer.callee.attributes.add("cold")
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, answer)):
            context.call_conv.return_exc(builder)
        python.decref(answer)
        return context.get_dummy_value()

    return types.none(types.intp), generate
