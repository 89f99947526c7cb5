"""Translate each of PyTensor's array operations into lazy arrays."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, singledispatch
from typing import Any

import numpy as np
from llvmlite import ir
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph import Apply, Constant, FunctionGraph, Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar import ScalarOp, Second
from pytensor.tensor import basic, blockwise, elemwise, math, subtensor
from pytensor.tensor.basic import get_underlying_scalar_constant_value
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from bayesjm.compiler.loops import Body, Index, Lazy, Length, Program, Slot, copying, in_turn, is_long
from bayesjm.compiler.merging import merged
from bayesjm.compiler.scalars import FLOAT, INTEGER, OPERATIONS, Scalar, maximum, minimum
from bayesjm.compiler.sums import summed

# An array that costs more than this an element is stored if several operations read it.
_CHEAP = 2
# A constant with up to this many entries is a chain of choices, which LLVM can see through.
_FEW_NUMBERS = 16


def lower(program: Program, inputs: dict[Variable, Lazy], outputs: Sequence[Variable]) -> list[Lazy]:
    """Give a lazy array for each output."""
    graph = FunctionGraph(list(inputs), merged(outputs), clone=False)
    arrays = dict(zip(graph.inputs, inputs.values(), strict=True))
    varying = set(graph.inputs)

    def array(variable: Variable) -> Lazy:
        return _constant(np.asarray(variable.data)) if isinstance(variable, Constant) else arrays[variable]

    for node in graph.toposort():
        results = _lower(node.op, node, program, [array(each) for each in node.inputs])
        for variable, result in zip(
            node.outputs, results if isinstance(results, list) else [results], strict=True
        ):
            known = getattr(variable.type, "shape", ())
            result = replace(
                result, shape=tuple(b if a is None else a for a, b in zip(known, result.shape, strict=True))
            )
            # Integers are never stored, since `plan` may need them; nor are constants, so LLVM sees them.
            if any(each in varying for each in node.inputs) and variable.type.dtype.startswith("float"):
                varying.add(variable)
            else:
                result = replace(result, cost=0)
            readers = sum(
                not _needs_shape_only(client.op, position) for client, position in graph.clients[variable]
            )
            worth_storing = readers > 1 and result.cost > _CHEAP
            arrays[variable] = program.store(result) if worth_storing else result
    return [array(each) for each in graph.outputs]


def _needs_shape_only(op: Any, position: int) -> bool:
    fills = isinstance(getattr(op, "scalar_op", None), Second) and position == 0
    return fills or isinstance(op, Shape | Shape_i)


def _listed(items: Sequence[Callable[[Body], Scalar]]) -> Lazy:
    def read(body: Body, index: Index) -> Scalar:
        if isinstance(index[0], int):
            return items[index[0]](body)
        value = items[0](body) if items else body.zero
        for k, item in enumerate(items[1:], 1):
            value = index[0].compare("==", k).choose(item(body), value)
        return value

    return Lazy((len(items),), read, 0, (0,))


def _numbers(values: Sequence[Any]) -> Lazy:
    return _listed([lambda body, value=value: body.get(value) for value in values])  # type: ignore[misc]


def _table(values: np.ndarray) -> Lazy:
    """Keep a long constant in the code's own memory."""
    floating = values.dtype.kind == "f"
    kind, listed = (
        (FLOAT, values.astype(float).tolist()) if floating else (INTEGER, values.astype(int).tolist())
    )
    name = f"table_{hashlib.sha256(repr(listed).encode()).hexdigest()[:24]}"

    def read(body: Body, index: Index) -> Scalar:
        if isinstance(index[0], int):
            return body.get(listed[index[0]])
        module = body.function.module
        if (table := module.globals.get(name)) is None:
            table = ir.GlobalVariable(module, ir.ArrayType(kind, len(listed)), name)
            table.initializer, table.global_constant, table.linkage = (
                ir.Constant(table.value_type, listed),
                True,
                "internal",
            )
        return body.zero.like(
            body.builder.load(body.builder.gep(table, [INTEGER(0), index[0].value], inbounds=True))
        )

    return Lazy((len(listed),), read, 0, (0,))


def _constant(data: np.ndarray) -> Lazy:
    flat = _numbers(data.ravel().tolist()) if data.size <= _FEW_NUMBERS else _table(data.ravel())

    def read(body: Body, index: Index) -> Scalar:
        terms = [(i, int(np.prod(data.shape[a + 1 :]))) for a, i in enumerate(index) if data.shape[a] > 1]
        position: Any = 0
        for i, stride in terms:
            position = i * stride + position
        return flat.read(body, [position])

    last = [axis for axis, length in enumerate(data.shape) if length > 1 and data.size > _FEW_NUMBERS][-1:]
    return Lazy(data.shape, read, 0, tuple(int(axis in last) for axis in range(data.ndim)))


def _view(array: Lazy, lengths: Sequence[Length], sources: Sequence[int | None], fixed: Any = None) -> Lazy:
    """Give a view whose axis k is the array's axis ``sources[k]``; ``fixed`` adjusts the array's index."""

    def read(body: Body, index: Index) -> Scalar:
        inner = [index[sources.index(axis)] if axis in sources else 0 for axis in range(len(array.shape))]
        return array.read(body, fixed(body, inner) if fixed else inner)

    return Lazy(
        tuple(lengths), read, array.cost, tuple(0 if axis is None else array.votes[axis] for axis in sources)
    )


def _settled(program: Program, array: Lazy) -> Lazy:
    """Store an array whose elements are about to be read many times each."""
    return program.store(array) if array.cost > 0 else array


def _broadcast(program: Program, array: Lazy, lengths: Sequence[Length]) -> Lazy:
    padding = len(lengths) - len(array.shape)
    sources = [
        k - padding if k >= padding and array.shape[k - padding] != 1 else None for k in range(len(lengths))
    ]
    for source, length in zip(sources, lengths, strict=True):
        if source is not None:
            program.same([array.shape[source], length])
    added = [length for source, length in zip(sources, lengths, strict=True) if source is None]
    # Rows of a known number are taken together, and then share a cheap element.
    repeated = any(length != 1 and (isinstance(length, Slot) or array.cost > _CHEAP) for length in added)
    return _view(_settled(program, array) if repeated else array, lengths, sources)


def _common_shape(program: Program, arrays: Sequence[Lazy]) -> list[Length]:
    columns = zip(*(array.shape for array in arrays), strict=True)
    return [program.same([length for length in column if length != 1] or [1]) for column in columns]


def _mapped(program: Program, name: str, arrays: Sequence[Lazy], is_float: bool) -> Lazy:
    lengths = _common_shape(program, arrays)
    if name == "Second":
        name, arrays = "Identity", arrays[1:]
    if name not in OPERATIONS:
        raise NotImplementedError(f"No native code for the scalar operation {name}.")
    function, cost = OPERATIONS[name]
    arrays = [_broadcast(program, array, lengths) for array in arrays]

    def read(body: Body, index: Index) -> Scalar:
        value = function(*(array.read(body, index) for array in arrays))
        return value.as_float() if is_float else value.as_integer()

    votes = tuple(sum(column) for column in zip(*(array.votes for array in arrays), strict=True))
    return Lazy(tuple(lengths), read, cost + sum(array.cost for array in arrays), votes)


def _length(program: Program, array: Lazy, *index: int) -> Length:
    return program.length(array.read(program.plan, index))


@singledispatch
def _lower(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy | list[Lazy]:
    raise NotImplementedError(f"No native code for the operation {op}.")


@_lower.register(
    TypeCastingOp | CheckAndRaise | SpecifyShape | basic.ScalarFromTensor | basic.TensorFromScalar
)
def _unchanged(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    return inputs[0]


@_lower.register(elemwise.Elemwise | ScalarOp)
def _elementwise(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    name = type(getattr(op, "scalar_op", op)).__name__
    if name == "PolyGamma":
        if get_underlying_scalar_constant_value(node.inputs[0], raise_not_constant=False) != 1:
            raise NotImplementedError("No native code for polygamma functions but the first.")
        name, inputs = "TriGamma", inputs[1:]
    if name == "Add" and all(each.additions and each.shape == inputs[0].shape for each in inputs):
        return _gathered(program, inputs)
    if name in ("Softplus", "Sigmoid"):
        # The sigmoid is the softplus's derivative, so the two share one exponential.
        if (x := node.inputs[0]) not in program.decays:
            program.decays[x] = program.store(_mapped(program, "Decay", inputs, True))
        inputs = [inputs[0], program.decays[x]]
    return _mapped(program, name, inputs, node.outputs[0].type.dtype.startswith("float"))


def _gathered(program: Program, arrays: list[Lazy]) -> Lazy:
    """Add arrays that are mostly zero in one buffer, as the gradients of an array's parts are."""
    shape, additions = arrays[0].shape, sum((each.additions for each in arrays), ())
    zeros = replace(arrays[0], read=lambda body, index: body.get(0.0), place=None)
    return replace(
        program.buffer(shape, zeros.order(), in_turn(copying(zeros), *additions)), additions=additions
    )


@_lower.register(elemwise.DimShuffle)
def _shuffle(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    sources = [None if axis == "x" else axis for axis in op.new_order]
    return _view(inputs[0], [1 if axis is None else inputs[0].shape[axis] for axis in sources], sources)


@_lower.register(Reshape)
def _flatten(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    if op.ndim != 1:
        raise NotImplementedError("No native code for reshaping, other than to a vector.")
    array, size = inputs[0], program.plan.get(1)
    for length in array.shape:
        size *= program.plan.get(length)
    where = array.place or cache(lambda: program.emit(array.shape, range(len(array.shape)), copying(array)))
    return program.stored((program.length(size, long=True),), [0], where)


@_lower.register(elemwise.CAReduce)
def _reduce(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    if isinstance(op, math.Sum):
        return summed(program, inputs[0], range(node.inputs[0].ndim) if op.axis is None else op.axis)
    # Other reductions come from PyMC's checks of parameters, which nothing here reads.
    refuse: Any = _lower.dispatch(object)
    return Lazy(
        (1,) * node.outputs[0].ndim,
        lambda body, index: refuse(op, node, program, inputs),
        0,
        (),
    )


@_lower.register(math.Dot | blockwise.Blockwise)
def _product(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    if not isinstance(getattr(op, "core_op", op), math.Dot):
        raise NotImplementedError(f"No native code for the operation {op}.")
    left, right = inputs
    batch = list(range(len(left.shape) - 2))
    left = _view(left, [*left.shape, 1], [*batch, len(batch), len(batch) + 1, None])
    right = _view(
        right, [*right.shape[:-2], 1, *right.shape[-2:]], [*batch, None, len(batch), len(batch) + 1]
    )
    return summed(program, _mapped(program, "Mul", [left, right], True), [len(batch) + 1])


@_lower.register(Shape)
def _shape(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    return _numbers(inputs[0].shape)


@_lower.register(Shape_i)
def _one_length(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    return Lazy((), lambda body, index: body.get(inputs[0].shape[op.i]), 0, ())


@_lower.register(basic.MakeVector)
def _vector(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    return _listed([lambda body, item=item: item.read(body, ()) for item in inputs])  # type: ignore[misc]


@_lower.register(basic.Alloc)
def _allocate(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    return _broadcast(program, inputs[0], [_length(program, each) for each in inputs[1:]])


@_lower.register(basic.Eye)
def _eye(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    rows, columns, diagonal = (_length(program, each) for each in inputs)

    def read(body: Body, index: Index) -> Scalar:
        return (body.get(diagonal) + index[0]).compare("==", index[1]).as_float()

    return Lazy((rows, columns), read, 0, (0, 0))


def _shifted(axis: int, start: Length) -> Callable[[Body, Index], Index]:
    return lambda body, index: [body.get(start) + i if k == axis else i for k, i in enumerate(index)]


@_lower.register(basic.Join)
def _join(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    axis, end, nests = op.axis, program.plan.zero, []
    for part in inputs:
        nests.append(copying(part, _shifted(axis, program.length(end))))
        end += program.plan.get(part.shape[axis])
    long = any(is_long(part.shape[axis]) for part in inputs)
    lengths = [
        program.length(end, long=long) if k == axis else program.same([part.shape[k] for part in inputs])
        for k in range(len(inputs[0].shape))
    ]
    order = replace(inputs[-1], shape=tuple(lengths)).order()
    return program.buffer(tuple(lengths), order, in_turn(*nests))


@_lower.register(basic.Split)
def _split(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> list[Lazy]:
    (whole, sizes), axis, begin, parts = inputs, op.axis, program.plan.zero, []
    for k in range(len(node.outputs)):
        size = _length(program, sizes, k)
        lengths = [size if a == axis else length for a, length in enumerate(whole.shape)]
        parts.append(_view(whole, lengths, range(len(lengths)), _shifted(axis, program.length(begin))))
        begin += program.plan.get(size)
    return parts


class _Selection:
    """What an index of slices, single positions and at most one array of positions selects."""

    def __init__(self, program: Program, array: Lazy, entries: Sequence[Any], indices: list[Lazy]) -> None:
        self.shape: list[Length] = []
        self.votes: list[int] = []
        self.gathers = sum(bool(index.shape) for index in indices)
        self._steps: list[tuple[Length | Lazy, slice]] = []
        entries = [*entries] + [slice(None)] * (len(array.shape) - len(entries))
        if self.gathers > 1 or any(isinstance(e, slice) and e.step is not None for e in entries):
            raise NotImplementedError("No native code for strided slices, or for several index arrays.")
        for entry, length, vote in zip(entries, array.shape, array.votes, strict=True):
            begin = len(self.shape)
            if isinstance(entry, slice):
                start, size = _resolve_slice(program, entry, indices, length)
                self.shape.append(size)
                self.votes.append(vote)
            elif indices[entry].shape:
                start = indices[entry]
                self.shape += indices[entry].shape
                self.votes += indices[entry].votes
            else:
                start = _wrapped(program, indices[entry], length)
            self._steps.append((start, slice(begin, len(self.shape))))

    def source(self, body: Body, index: Index) -> Index:
        """Map an index of the selection to one of the whole array."""
        mapped: list[Scalar | int] = []
        for start, own in self._steps:
            if isinstance(start, Lazy):
                mapped.append(start.read(body, index[own]))
            elif own.start == own.stop:
                mapped.append(start if isinstance(start, int) else body.get(start))
            else:
                mapped.append(index[own.start] if start == 0 else body.get(start) + index[own.start])
        return mapped


def _wrapped(program: Program, position: Lazy, length: Length) -> Length:
    at = _length(program, position)
    if isinstance(at, int) and (at >= 0 or isinstance(length, int)):
        return at if at >= 0 else at + length  # type: ignore[operator]
    value = program.plan.get(at)
    return program.length((value < 0).choose(value + program.plan.get(length), value))


def _resolve_slice(program: Program, entry: slice, indices: list[Lazy], length: Length) -> tuple[Any, Length]:
    if entry.start is None and entry.stop is None:
        return 0, length
    plan = program.plan
    start, stop = (
        plan.get(default)
        if end is None
        else minimum(maximum(plan.get(_wrapped(program, indices[end], length)), 0), plan.get(length))
        for end, default in ((entry.start, 0), (entry.stop, length))
    )
    return program.length(start), program.length(maximum(stop - start, 0), long=is_long(length))


@_lower.register(subtensor.Subtensor | subtensor.AdvancedSubtensor)
def _select(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    selection = _Selection(program, inputs[0], op.idx_list, inputs[1:])
    array = _settled(program, inputs[0]) if selection.gathers else inputs[0]

    def read(body: Body, index: Index) -> Scalar:
        return array.read(body, selection.source(body, index))

    return Lazy(tuple(selection.shape), read, array.cost + 3 * selection.gathers, tuple(selection.votes))


@_lower.register(subtensor.IncSubtensor | subtensor.AdvancedIncSubtensor)
def _update(op: Any, node: Apply, program: Program, inputs: list[Lazy]) -> Lazy:
    whole, selection = inputs[0], _Selection(program, inputs[0], op.idx_list, inputs[2:])
    # A scatter does not vectorise, so what it scatters is computed beforehand.
    change = _settled(program, inputs[1]) if selection.gathers else inputs[1]
    change, scattered = _broadcast(program, change, selection.shape), selection.gathers > 0
    update = copying(change, selection.source, add=not op.set_instead_of_inc, scattered=scattered)
    result = program.buffer(whole.shape, whole.order(), in_turn(copying(whole), update))
    zero = get_underlying_scalar_constant_value(node.inputs[0], raise_not_constant=False) == 0
    return replace(result, additions=(update,)) if zero and not op.set_instead_of_inc else result
