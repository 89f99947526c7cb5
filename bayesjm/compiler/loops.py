"""Lazy arrays, and the loop nests that store them.

A program has a frame of 64-bit slots that hold every pointer and length. Its function ``plan`` fills
the frame from the inputs' shapes, and ``run`` calls one small function for each loop nest. An array
is only a recipe for an element until something stores it, which is how operations fuse.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cache
from typing import Any

from llvmlite import ir

from bayesjm.compiler.runtime import FIRST_INPUT, MISMATCH, WORKSPACE, WORKSPACE_BYTES
from bayesjm.compiler.scalars import FLOAT, INTEGER, Scalar


@dataclass(frozen=True)
class Slot:
    """A number in the frame; ``long`` marks a length worth vectorising over."""

    position: int
    long: bool = False


type Length = int | Slot
type Index = Sequence[Scalar | int]

# A long loop of elements that cost this much takes so many vectors at a time, and so many elements.
_SLOW, _ABREAST, _STRIDE = 20, 4, 16
# Up to this many positions along axes of known length are written out.
_FEW = 6


def is_long(length: Length) -> bool:
    """Tell whether a length grows with the data."""
    return isinstance(length, Slot) and length.long


def few_positions(shape: Sequence[Length], axes: Sequence[int]) -> list[dict[int, Any]]:
    """List every position along as many of these axes as are short enough to be written out."""
    positions: list[dict[int, Any]] = [{}]
    for axis in reversed(axes):
        if isinstance(length := shape[axis], int) and 0 < length * len(positions) <= _FEW:
            positions = [at | {axis: k} for k in range(length) for at in positions]
    return positions


def moved(index: Index, changes: dict[int, Any]) -> Index:
    """Give an index with other positions along some axes."""
    return [changes.get(axis, position) for axis, position in enumerate(index)]


class Body:
    """One function being written; its last argument is the frame."""

    def __init__(
        self, module: ir.Module, name: str, arguments: Sequence[ir.Type] = (), result: Any = None
    ) -> None:
        kind = ir.FunctionType(result or ir.VoidType(), [*arguments, INTEGER.as_pointer()])
        self.function = ir.Function(module, kind, name)
        self.frame = self.function.args[-1]
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self.zero = Scalar(self.builder, INTEGER(0))
        self.origin: dict[Scalar, Slot] = {}

    def get(self, number: Length | Scalar | float) -> Scalar:
        """Read a slot, or wrap a constant."""
        if not isinstance(number, Slot):
            return self.zero.like(number)
        value = self.zero.like(self.builder.load(self._address(number.position)))
        self.origin[value] = number
        return value

    def put(self, position: int, value: Scalar) -> None:
        """Write a slot."""
        self.builder.store(value.value, self._address(position))

    def _address(self, position: int) -> Any:
        return self.builder.gep(self.frame, [INTEGER(position)], inbounds=True)

    def pointer(self, slot: Slot, kind: ir.Type = FLOAT) -> Any:
        """Read a slot as an address."""
        return self.builder.inttoptr(self.get(slot).value, kind.as_pointer())

    def element(self, pointer: Any, shape: Sequence[Length], order: Sequence[int], index: Index) -> Any:
        """Give an element's address, in an array whose axes lie in memory in ``order``."""
        offset = self.zero
        for axis in order:
            offset = offset * self.get(shape[axis]) + index[axis]
        return self.builder.gep(pointer, [offset.value], inbounds=True)

    def add_to(self, address: Any, value: Scalar) -> None:
        """Add to a float in memory; the additions may be reordered, so that they vectorise."""
        total = self.builder.fadd(
            self.builder.load(address), value.as_float().value, flags=("reassoc", "contract")
        )
        self.builder.store(total, address)

    @contextmanager
    def loops(self, shape: Sequence[Length], axes: Sequence[int], index: list[Any]) -> Iterator[None]:
        """Loop over ``axes``, outermost first, with their counters in ``index``."""
        with ExitStack() as stack:
            for axis in axes:
                index[axis] = 0 if shape[axis] == 1 else stack.enter_context(self.loop(shape[axis]))
            yield

    def sweep(self, array: "Lazy", axes: Sequence[int], index: list[Any], write: Callable[[], None]) -> None:
        """Do as `loops` does around ``write``, in the way that suits the array's cost.

        Each step of an exponential waits for the last, so several vectors of them are taken together.
        """
        length = array.shape[axes[-1]] if axes else 1
        with self.loops(array.shape, axes[:-1], index):
            if length == 1:
                write()
                return
            begin, slow = self.zero, array.cost >= _SLOW
            if slow and is_long(length):
                begin = self.get(length).arithmetic("and_", -_STRIDE)
                with self.loop(begin, advice=("interleave.count", _ABREAST)) as index[axes[-1]]:
                    write()
            # Vector code for a short, cheap loop would only lengthen the wait.
            advice = None if slow or is_long(length) or len(array.shape) > 1 else ("vectorize.width", 1)
            with self.loop(length, begin=begin, advice=advice) as index[axes[-1]]:
                write()

    @contextmanager
    def loop(
        self,
        length: Length | Scalar,
        step: int = 1,
        *,
        begin: Scalar | int = 0,
        advice: tuple[str, int] | None = None,
    ) -> Iterator[Scalar]:
        """Count from ``begin`` to just below ``length``; ``advice`` is for LLVM's vectoriser."""
        builder, end, before = self.builder, self.get(length).value, self.builder.block
        test, inside, after = (self.function.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        counter = builder.phi(INTEGER)
        counter.add_incoming(self.get(begin).value, before)
        builder.cbranch(builder.icmp_signed("<", counter, end), inside, after)
        builder.position_at_end(inside)
        yield self.zero.like(counter)
        counter.add_incoming(builder.add(counter, INTEGER(step), flags=("nsw",)), builder.block)
        back, module = builder.branch(test), self.function.module
        if advice:
            # LLVM knows a loop's notes by their first entry, which must be the notes themselves.
            notes = ir.MDValue(module, [], name=str(len(module.metadata)))
            notes.operands = notes, module.add_metadata([f"llvm.loop.{advice[0]}", ir.IntType(32)(advice[1])])
            back.set_metadata("llvm.loop", notes)
        builder.position_at_end(after)


@dataclass(frozen=True)
class Lazy:
    """A recipe for an array's elements.

    Attributes
    ----------
    shape : tuple
        Its lengths.
    read : callable
        Writes the instructions for one element.
    cost : int
        Their rough cost.
    votes : tuple of int
        For each axis, how many of the arrays that it reads are contiguous along it, less those strided.
    additions : tuple of callable
        If it is zero but for a few parts, the nests that add those.
    place : callable or None
        If it lies in memory in C order, gives the slot of its address.
    """

    shape: tuple[Length, ...]
    read: Callable[[Body, Index], Scalar]
    cost: int
    votes: tuple[int, ...]
    additions: tuple["Nest", ...] = ()
    place: Callable[[], Slot] | None = None

    def order(self) -> list[int]:
        """Order the axes for looping: the one best to vectorise over comes last."""

        def merit(axis: int) -> tuple[bool, bool, int, int]:
            length = self.shape[axis]
            return length != 1, is_long(length), self.votes[axis], axis

        axes = list(range(len(self.shape)))
        best = max(axes, key=merit, default=None)
        return sorted(axes, key=lambda axis: axis == best)


#: Writes a loop nest, given its function and a way to find the output's elements.
type Nest = Callable[[Body, Callable[[Index], Any]], None]


class Program:
    """The functions and the frame of one compiled graph."""

    def __init__(self) -> None:
        self.module = ir.Module()
        self.plan, self.run = Body(self.module, "plan"), Body(self.module, "run")
        self.n_slots = FIRST_INPUT
        #: The stored exp(−|x|) of some of the graph's variables.
        self.decays: dict[Any, Lazy] = {}
        self._bytes = self._mismatch = self.plan.zero
        self._compared: set[tuple[Length, Length]] = set()

    def slot(self, *, long: bool = False) -> Slot:
        """Reserve a slot."""
        self.n_slots += 1
        return Slot(self.n_slots - 1, long)

    def length(self, value: Scalar, *, long: bool = False) -> Length:
        """Keep a number that ``plan`` computed, for every function to read."""
        if isinstance(value.value, ir.Constant):
            return int(value.value.constant)
        if value in self.plan.origin:
            return self.plan.origin[value]
        slot = self.slot(long=long)
        self.plan.put(slot.position, value)
        return slot

    def same(self, lengths: Sequence[Length]) -> Length:
        """Give one of several lengths that must be equal, and have ``plan`` check that they are."""
        chosen = max(lengths, key=lambda each: 2 if isinstance(each, int) else each.long)
        for other in lengths:
            if other != chosen and (chosen, other) not in self._compared:
                self._compared.add((chosen, other))
                self._mismatch += self.plan.get(chosen).compare("!=", self.plan.get(other))
        return chosen

    def stored(
        self,
        shape: tuple[Length, ...],
        order: Sequence[int],
        where: Callable[[], Slot],
        kind: ir.Type = FLOAT,
    ) -> Lazy:
        """Describe an array in memory; ``where`` gives the slot of its address."""

        def read(body: Body, index: Index) -> Scalar:
            value = body.builder.load(body.element(body.pointer(where(), kind), shape, order, index))
            return body.zero.like(value if kind in (FLOAT, INTEGER) else body.builder.sext(value, INTEGER))

        last = [axis for axis in order if shape[axis] != 1][-1:]
        votes = tuple(1 if axis in last else -1 for axis in range(len(shape)))
        plain = kind == FLOAT and list(order) == sorted(order)
        return Lazy(shape, read, 0, votes, place=where if plain else None)

    def buffer(self, shape: tuple[Length, ...], order: Sequence[int], nest: Nest) -> Lazy:
        """Describe the array that ``nest`` fills. It is computed only if something reads it."""
        return self.stored(shape, order, cache(lambda: self.emit(shape, order, nest)))

    def emit(self, shape: tuple[Length, ...], order: Sequence[int], nest: Nest) -> Slot:
        """Give an array room in the workspace, and have ``run`` fill it."""
        size, slot = self.plan.get(8), self.slot()
        for length in shape:
            size *= self.plan.get(length)
        self.plan.put(slot.position, self.plan.get(Slot(WORKSPACE)) + self._bytes)
        self._bytes += (size + 63).arithmetic("and_", -64)
        body = Body(self.module, f"nest{slot.position}", [FLOAT.as_pointer()])
        body.function.linkage, output = "internal", body.function.args[0]
        body.function.attributes.add("noinline")
        output.add_attribute("noalias")
        nest(body, lambda index: body.element(output, shape, order, index))
        body.builder.ret_void()
        self.run.builder.call(body.function, [self.run.pointer(slot), self.run.frame])
        return slot

    def store(self, array: Lazy) -> Lazy:
        """Compute an array once, however often it is read."""
        return self.buffer(array.shape, array.order(), copying(array))

    def finish(self) -> None:
        """Close ``plan`` and ``run``."""
        self.plan.put(WORKSPACE_BYTES, self._bytes)
        self.plan.put(MISMATCH, self._mismatch)
        self.plan.builder.ret_void()
        self.run.builder.ret_void()


def copying(
    array: Lazy,
    target: Callable[[Body, Index], Index] | None = None,
    *,
    add: bool = False,
    scattered: bool = False,
) -> Nest:
    """Give the nest that writes, or adds, each element at its own index or at ``target``.

    Neighbours that are ``scattered`` often land on one place and wait for each other, so rows take turns.
    """

    def nest(body: Body, address: Callable[[Index], Any]) -> None:
        index: list[Any] = [0] * len(array.shape)
        order = array.order()
        rows = few_positions(array.shape, order[:-1] if scattered and add else [])

        def write() -> None:
            for at in (moved(index, row) for row in rows):
                value, place = array.read(body, at).as_float(), address(target(body, at) if target else at)
                if add:
                    body.add_to(place, value)
                else:
                    body.builder.store(value.value, place)

        body.sweep(array, [axis for axis in order if axis not in rows[0]], index, write)

    return nest


def in_turn(*nests: Nest) -> Nest:
    """Give the nest that runs several in turn."""

    def nest(body: Body, address: Callable[[Index], Any]) -> None:
        for each in nests:
            each(body, address)

    return nest
