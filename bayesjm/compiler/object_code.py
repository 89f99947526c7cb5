"""Compile a PyTensor graph to object code for this processor."""

import sys
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from llvmlite import binding, ir
from pytensor.graph import Variable

from bayesjm.compiler.loops import Lazy, Program, copying
from bayesjm.compiler.lowering import lower
from bayesjm.compiler.runtime import target_machine
from bayesjm.compiler.scalars import FLOAT, INTEGER

_KINDS = {"float64": FLOAT, "int64": INTEGER, "int32": ir.IntType(32)}


def compile_graph(
    inputs: Sequence[Variable], outputs: Sequence[Variable], long: Collection[Variable]
) -> tuple[bytes, dict[str, Any]]:
    """Give object code, and the layout of its frame.

    The last axis of each input in ``long`` is taken to be the one worth vectorising over.
    """
    program, arrays = Program(), {}
    for variable in inputs:
        address = program.slot()
        lengths = [
            program.slot(long=variable in long and k == variable.ndim - 1) for k in range(variable.ndim)
        ]
        shape = tuple(
            program.same([b] if a is None else [a, b])
            for a, b in zip(variable.type.shape, lengths, strict=True)
        )
        fixed = partial(lambda slot: slot, address)
        arrays[variable] = program.stored(shape, range(variable.ndim), fixed, _KINDS[variable.dtype])

    # An element's recipe calls those of the arrays it reads, all the way down the graph.
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, 50_000))
    try:
        results = [_output(program, array) for array in lower(program, arrays, outputs)]
    finally:
        sys.setrecursionlimit(limit)
    program.finish()
    kinds = [[variable.dtype, variable.ndim] for variable in inputs]
    return object_code(program.module), {"n_slots": program.n_slots, "inputs": kinds, "outputs": results}


def _output(program: Program, array: Lazy) -> list[int]:
    """Store an array in C order; give the slots of its address and of its lengths."""
    slots = [program.emit(array.shape, range(len(array.shape)), copying(array))]
    for length in array.shape:
        slots.append(program.slot())
        program.plan.put(slots[-1].position, program.plan.get(length))
    return [slot.position for slot in slots]


def object_code(module: ir.Module) -> bytes:
    """Optimise a module, and compile it."""
    machine = target_machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    parsed = binding.parse_assembly(str(module))
    parsed.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    # Most loops are short, so unrolling them would only lengthen the wait.
    options.loop_vectorization, options.loop_unrolling, options.loop_interleaving = True, False, False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(parsed, builder)
    return bytes(machine.emit_object(parsed))
