"""The machine code behind `bayesjm.compiler.shares`, with the C functions that nutpie calls."""

from typing import Any

from llvmlite import ir

from bayesjm.compiler import shares
from bayesjm.compiler.loops import Body, Slot
from bayesjm.compiler.object_code import object_code
from bayesjm.compiler.runtime import FIRST_INPUT, WORKSPACE
from bayesjm.compiler.scalars import FLOAT, INTEGER, Scalar


class _Function(Body):
    """A function whose frame is the table, and which holds addresses as integers."""

    def __getitem__(self, position: int) -> Scalar:
        return self.get(Slot(position))

    def arguments(self) -> list[Scalar]:
        return [self.zero.like(each) for each in self.function.args[:-1]]

    def at(self, address: Scalar, position: Scalar | int = 0, kind: ir.Type = FLOAT) -> Any:
        return self.builder.inttoptr((address + position * 8).value, kind.as_pointer())

    def load(self, address: Scalar, position: Scalar | int = 0, kind: ir.Type = INTEGER) -> Scalar:
        return self.zero.like(self.builder.load(self.at(address, position, kind)))

    def copy(self, source: Scalar, target: Scalar, count: Scalar) -> None:
        copy = self.function.module.declare_intrinsic("llvm.memcpy", [FLOAT.as_pointer()] * 2 + [INTEGER])
        self.builder.call(copy, [self.at(target), self.at(source), (count * 8).value, ir.IntType(1)(0)])

    def call(self, address: Scalar, *arguments: Scalar) -> None:
        kind = ir.FunctionType(ir.VoidType(), [INTEGER] * len(arguments)).as_pointer()
        self.builder.call(self.builder.inttoptr(address.value, kind), [each.value for each in arguments])


def driver_code() -> bytes:
    """Give object code for ``work``, ``density`` and ``record``."""
    module = ir.Module()
    _density(
        _Function(module, "density", [INTEGER] * 4, INTEGER), _work(_Function(module, "work", [INTEGER]))
    )
    body = _Function(module, "record", [INTEGER] * 4, INTEGER)
    _, kept, point, record = body.arguments()
    body.copy(point, record, kept)
    body.builder.ret(INTEGER(0))
    return object_code(module)


def _work(body: _Function) -> ir.Function:
    """Take shares until none is left."""
    (room,), builder, head = body.arguments(), body.builder, body[shares.HEAD]
    table = body.zero.like(builder.ptrtoint(body.frame, INTEGER))
    with body.loop(body[shares.COUNT]):
        share = body.zero.like(
            builder.atomic_rmw("add", body.at(table, shares.NEXT, INTEGER), INTEGER(1), "seq_cst")
        )
        with builder.if_then(builder.icmp_signed(">=", share.value, body[shares.COUNT].value)):
            builder.ret_void()
        frame, first, length = (body.load(table, share * 3 + shares.SHARES + k) for k in range(3))
        builder.store(body[shares.POINT].value, body.at(frame, FIRST_INPUT, INTEGER))
        with builder.if_then(builder.icmp_signed("!=", body.load(frame, WORKSPACE).value, room.value)):
            builder.store(room.value, body.at(frame, WORKSPACE, INTEGER))
            body.call(body[shares.PLAN], frame)
        body.call(body[shares.RUN], frame)
        result, gradient = (
            body[shares.RESULTS] + share * (head + 1) * 8,
            body.load(frame, body[shares.GRADIENT]),
        )
        body.copy(body.load(frame, body[shares.VALUE]), result, body.get(1))
        body.copy(gradient, result + 8, head)
        with body.loop(body[shares.ROWS]) as row:
            target = body[shares.SLOPE] + (head + row * body[shares.ROW_LENGTH] + first) * 8
            body.copy(gradient + (head + row * length) * 8, target, length)
    builder.ret_void()
    return body.function


def _density(body: _Function, work: ir.Function) -> None:
    """Give the log density and its gradient."""
    (_, point, slope, logp), builder = body.arguments(), body.builder
    for position, value in ((shares.POINT, point), (shares.SLOPE, slope), (shares.NEXT, body.zero)):
        body.put(position, value)
    with builder.if_then(builder.icmp_signed("!=", body[shares.HELPERS].value, INTEGER(0))):
        body.call(body[shares.HELPERS])
    builder.call(work, [body[shares.ROOM].value, body.frame])
    total, width = body[shares.RESULTS], body[shares.HEAD] + 1
    with body.loop(body[shares.COUNT], begin=1) as share, body.loop(width) as k:
        builder.store(
            (body.load(total, k, FLOAT) + body.load(total, share * width + k, FLOAT)).value, body.at(total, k)
        )
    body.copy(total, logp, body.get(1))
    body.copy(total + 8, slope, width - 1)
    # nutpie reads status 3 as a divergence.
    builder.ret((abs(body.load(total, 0, FLOAT)) < float("inf")).choose(0, 3).value)
