"""Choosing between the engines, and the width of the pool.

The choice depends on the traced function and the device alone, never on timings, so that a call
gives the same bits every time. Callers narrow a pool to a smaller batch, except in eager CPU chunks.
"""

import math

from jaxbfgs._batch import memory
from jaxbfgs._batch.branches import for_lanes
from jaxbfgs._batch.fusion import has_large_product
from jaxbfgs._batch.substitutes import can_fit
from jaxbfgs._numerics.caches import cached
from jaxbfgs._numerics.devices import on_cpu
from jaxbfgs._objective.footprint import peak_elements
from jaxbfgs._objective.function import Objective
from jaxbfgs._objective.jaxprs import equations

ENGINES = ("auto", "sequence", "pool", "fused")
_CPU_LANES, _CPU_BYTES = 32, 2**28
_CACHED = 2**21  # about as many numbers as a CPU keeps in its cache
# Reading this many bytes takes longer than launching the kernels of a step, so more lanes would
# gain little.
_ACCELERATOR_LANES, _ACCELERATOR_BYTES = 2**15, 3 * 2**30
# Up to these sizes an operation costs less than its dispatch, which the lanes of a pool share.
_FEW_UNKNOWNS, _SMALL_ARRAY = 16, 1024
FACTORIZATIONS = {"cholesky", "eig", "eigh", "lu", "qr", "svd"}
# Under vmap these run one lane at a time, or run every branch, so lock-step gains nothing.
_SERIAL = FACTORIZATIONS | {"cond", "pure_callback", "while"}


@cached
def lockstep_costs(objective: Objective, shared: tuple[bool, ...]) -> tuple[int, bool]:
    """The numbers that one lane's evaluation holds, and whether a CPU should run it in lock-step.

    Lock-step pays for its idle lanes in two cases: a shared matrix too large for the cache, which
    is then read once for all lanes, and a small function that cannot be compiled into one kernel.
    """
    graph, jaxpr, size = objective.graph, objective.graph.jaxpr, objective.layout.size
    shapes = (getattr(v.aval, "shape", ()) for each in equations(jaxpr) for v in each.outvars)
    largest = max(map(math.prod, shapes), default=1)
    operands = zip([*jaxpr.constvars, *jaxpr.invars[1:]], shared, strict=True)
    data = max((v.aval.size for v, common in operands if common), default=0)
    multiplies = "dot_general" in graph.primitives and data >= max(_CACHED, 50 * size * size)
    small = size <= _FEW_UNKNOWNS and largest <= _SMALL_ARRAY
    unfused = small and (has_large_product(jaxpr) or not can_fit(jaxpr))
    held = peak_elements(objective, {i for i, common in enumerate(shared) if common}, for_lanes)
    return held, (multiplies or unfused) and not graph.primitives & _SERIAL


def pool_width(engine: str, lane_bytes: int, suits_cpu: bool = False) -> int:
    """The lanes of the pool, or 0 for trials in sequence."""
    if engine not in ENGINES:
        raise ValueError(f"engine must be one of {', '.join(map(repr, ENGINES))}; got {engine!r}.")
    if engine in ("sequence", "fused") or (engine == "auto" and on_cpu() and not suits_cpu):
        return 0
    if on_cpu():
        return memory.how_many(_CPU_BYTES, lane_bytes, _CPU_LANES)
    # The estimate may be half of what XLA takes, and the inputs and results need room too.
    room = min(memory.limit() // 3, _ACCELERATOR_BYTES)
    return min(max(room // lane_bytes, 1), _ACCELERATOR_LANES)
