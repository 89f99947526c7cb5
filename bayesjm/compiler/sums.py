"""Sums over axes, which include every matrix product.

A plain loop waits for each addition before it starts the next. So these loops take several rows at a
time, which also lets the rows share their loads and stores.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from itertools import product
from math import prod
from typing import Any

from bayesjm.compiler.loops import Body, Index, Lazy, Program, few_positions, is_long, moved
from bayesjm.compiler.scalars import FLOAT, Scalar, minimum

# Rows taken at a time, unless an element costs so much that copies of its code would only delay compiling.
_ROWS, _COSTLY = 4, 12
# A sum of a known, small number of terms is written out, up to this cost, and so fuses with its readers.
_WRITTEN_OUT = 48


def summed(program: Program, array: Lazy, axes: Sequence[int]) -> Lazy:
    """Add an array up over some axes."""
    kept = [axis for axis in range(len(array.shape)) if axis not in axes]
    order, shape = array.order(), tuple(array.shape[axis] for axis in kept)
    known = [length for axis in axes if isinstance(length := array.shape[axis], int) and length > 0]
    cost = prod(known) * (array.cost + 1) - 1
    if len(known) == len(axes) and (cost <= _WRITTEN_OUT or prod(known) == 1):

        def read(body: Body, index: Index) -> Scalar:
            places = (
                dict(zip([*kept, *axes], [*index, *term], strict=True))
                for term in product(*map(range, known))
            )
            return reduce(Scalar.__add__, [array.read(body, [at[a] for a in sorted(at)]) for at in places])

        return Lazy(shape, read, cost, tuple(array.votes[axis] for axis in kept))

    outer, over = [axis for axis in order if axis in kept], [axis for axis in order if axis in axes]

    def nest(body: Body, address: Callable[[Index], Any]) -> None:
        write = _by_rows if order[-1] in kept else _in_registers
        write(body, array, outer, over, lambda index: address([index[axis] for axis in kept]))

    return program.buffer(shape, [kept.index(axis) for axis in outer], nest)


def _in_registers(
    body: Body, array: Lazy, outer: list[int], over: list[int], address: Callable[[Index], Any]
) -> None:
    """Write a sum along the innermost axis, for several of the result's elements at a time."""
    registers = [body.builder.alloca(FLOAT) for _ in range(2 * _ROWS)]
    index: list[Any] = [0] * len(array.shape)
    with _in_groups(body, array, outer, index) as rows:

        def write() -> None:
            for register, (row, _) in zip(registers, rows, strict=False):
                body.add_to(register, array.read(body, moved(index, row)))

        for register in registers[: len(rows)]:
            body.builder.store(FLOAT(0), register)
        body.sweep(array, over, index, write)
        for register, (row, _) in zip(registers, rows, strict=False):
            body.builder.store(body.builder.load(register), address(moved(index, row)))


def _by_rows(
    body: Body, array: Lazy, outer: list[int], over: list[int], address: Callable[[Index], Any]
) -> None:
    """Write a sum across the innermost axis, which adds several rows at a time to rows of the result."""
    index: list[Any] = [0] * len(array.shape)
    together = is_long(array.shape[outer[-1]]) and array.cost <= _COSTLY
    results = few_positions(array.shape, outer[:-1] if together else [])
    with body.loops(array.shape, [axis for axis in outer[:-1] if axis not in results[0]], index):
        with body.loops(array.shape, outer[-1:], index):
            for result in results:
                body.builder.store(FLOAT(0), address(moved(index, result)))
        with _in_groups(body, array, over, index) as rows:

            def write() -> None:
                places = [moved(index, result) for result in results]
                terms = [
                    [new.choose(array.read(body, moved(at, row)), 0.0) for row, new in rows] for at in places
                ]
                for at, each in zip(places, terms, strict=True):
                    body.add_to(address(at), reduce(Scalar.__add__, each))

            body.sweep(array, outer[-1:], index, write)


@contextmanager
def _in_groups(
    body: Body, array: Lazy, axes: list[int], index: list[Any]
) -> Iterator[list[tuple[dict[int, Any], Scalar]]]:
    """Loop over ``axes``, taking several positions at a time.

    Each position comes with a flag, which is 0 where a short last group repeats the final one.
    """
    yes, candidates = body.get(1), axes if array.cost <= _COSTLY else []
    known = few_positions(array.shape, candidates)
    count = min(_ROWS, 2 * _ROWS // len(known))
    worthwhile = len(known) == 1 or (count > 1 and is_long(array.shape[array.order()[-1]]))
    chosen = [axis for axis in candidates if axis not in known[0] and worthwhile][-1:]
    with body.loops(array.shape, [axis for axis in axes if axis not in (*chosen, *known[0])], index):
        if not chosen:
            yield [(at, yes) for at in known]
            return
        length = array.shape[chosen[0]]
        with body.loop(length, count) as first:
            end = body.get(length)
            group = [(first, yes), *((minimum(first + k, end - 1), first + k < end) for k in range(1, count))]
            yield [(at | {chosen[0]: position}, new) for position, new in group for at in known]
