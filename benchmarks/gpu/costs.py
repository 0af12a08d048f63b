"""What 10,000 trials would cost on an H100, beside optimistix. It needs XLA's compiler, but no device."""

import argparse
import functools
import os
import re
import time
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import topologies

import jaxbfgs
from benchmarks import raw_data
from benchmarks.common import geometric_mean, machine, table
from benchmarks.gpu import cases
from benchmarks.gpu.cases import Function
from benchmarks.gpu.counting import PROBLEMS, Counts, as_on_gpu, counted
from jaxbfgs._batch import choice

TRIALS = 10_000
# From NVIDIA's data sheet, for the SXM card with 80 GB.
_H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


class Program(NamedTuple):
    """What the compiler made."""

    seconds: float  # of processor time, with the tracing
    kernels: int
    gigabytes: float  # of scratch memory
    estimate: float  # ours of that, for the widest pool in it


@functools.cache
def _card() -> Any:
    facts = " ".join(f"{name}: {value}" for name, value in _H100.items())
    target = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {facts} }}'
    jax.devices()  # loads the plugin
    return topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices[
        0
    ]


def compiled(function: Function, *shapes: tuple[int, ...]) -> Program:
    """``function`` of float64 arrays, compiled for the card."""
    there = jax.sharding.SingleDeviceSharding(_card())
    inputs = [jax.ShapeDtypeStruct(shape, np.float64, sharding=there) for shape in shapes]
    estimates, pool_width, began = [np.nan], choice.pool_width, time.process_time()

    def noted(engine: str, lane_bytes: int, *rest: Any) -> int:
        width = pool_width(engine, lane_bytes, *rest)
        estimates.append(min(width, shapes[0][0]) * lane_bytes / 1e9)
        return width

    with as_on_gpu(), mock.patch.object(choice, "pool_width", noted):
        traced = jax.jit(functools.partial(function)).trace(*inputs)
    program = traced.lower().compile()
    seconds, scratch = time.process_time() - began, program.memory_analysis().temp_size_in_bytes
    bodies = (b for b in program.as_text().split("\n\n") if not re.match(r"%?(fused|wrapped)", b))
    kernels = sum(len(re.findall(r" (fusion|custom-call|copy)\(", body)) for body in bodies)
    return Program(seconds, kernels, scratch / 1e9, functools.reduce(np.fmax, estimates))


def small() -> str:
    """The control flow and the compilation of small problems."""
    rows, ratios = [], []
    for name, (fun, size) in PROBLEMS.items():
        starts, figures = np.random.default_rng(0).normal(size=(TRIALS, size)), []
        for who, solve in ("jaxbfgs", cases.batch(fun)), ("optimistix", cases.peer(fun)):
            program, (found, counts) = compiled(solve, starts.shape), counted(solve, starts)
            figures.append([*counts, program.kernels, program.seconds])
            solved = np.mean(jax.tree.leaves(found)[0] < 1e-7)
            cells = *(f"{each:,}" for each in figures[-1][:-1]), f"{program.seconds:.1f}"
            rows.append([name, who, *cells, f"{solved:.1%}"])
        ratios.append(np.divide(*figures))
    means = (f"{geometric_mean(column):.2f}" for column in np.transpose(ratios))
    rows.append(["geometric mean", "ratio", *means, ""])
    return table(["problem", "solver", *Counts._fields, "kernels", "compile, s", "solved"], rows)


def memory() -> str:
    """The scratch memory of L1 fits to one matrix of 8 MB, on each path."""
    loss, shared = cases.absolute_loss, (None, None)
    shapes = (TRIALS, 50), (20_000, 50), (20_000,)
    ball = jaxbfgs.Constraint(lambda x, *_: x @ x, upper=1)

    def guarded(x: Any, A: Any, b: Any) -> Any:
        return jax.lax.cond(x[0] < 1e3, lambda: loss(x, A, b), lambda: jnp.abs(x).sum())

    def gradient(starts: Any, A: Any, b: Any) -> Any:
        return jax.grad(lambda b: cases.batch(loss, shared)(starts, A, b)[0].sum())(b)

    paths = {
        "minimize_batch": cases.batch(loss, shared),
        "with a constraint": cases.batch(loss, shared, constraints=[ball]),
        "under grad": gradient,
        "with a branch in the objective": cases.batch(guarded, shared),
        "vmap of minimize": jax.vmap(lambda x, *a: jaxbfgs.minimize(loss, x, a).fun, (0, *shared)),
        "vmap of an optax update": cases.training(loss, updates=1),
    }
    theirs = compiled(cases.peer(loss, shared), *shapes).gigabytes
    rows = [["optimistix", f"{theirs:.1f}", "", ""]]
    for name, solve in paths.items():
        *_, scratch, estimate = compiled(solve, *shapes)
        rows.append([name, f"{scratch:.1f}", f"{scratch / theirs:.2f}", f"{estimate:.1f}"])
    return table(["L1 fits", "scratch, GB", "over optimistix", "our estimate, GB"], rows)


def estimates() -> str:
    """The scratch memory of the solver's own state."""
    rows = []
    for method, size in ("bfgs", 2), ("bfgs", 8), ("bfgs", 100), ("shor", 32), ("lbfgs", 1000):
        solve = cases.batch(lambda x: jnp.abs(x).sum(), method=method)
        *_, scratch, estimate = compiled(solve, (TRIALS, size))
        rows.append([f"{method}, n={size}", f"{scratch:.3f}", f"{estimate:.3f}"])
    return table(["L1 norm", "scratch, GB", "our estimate, GB"], rows)


def raw_fits(precision: raw_data.Precision, count: int, products: str | None) -> tuple[Any, Any]:
    """The gaps and the verdicts of fits to raw data, with the products rounded as on a GPU."""
    fits = raw_data.generate(0, count, 5, precision)

    def solve(*data: Any) -> Any:
        starts = np.zeros((count, fits.X.shape[-1]), precision.dtype)
        with jax.default_matmul_precision(products):
            return jaxbfgs.minimize_batch(raw_data.loss, starts, data, in_axes=0)

    found = counted(solve, *fits)[0]
    return raw_data.gaps(fits, found.x, raw_data.optima(fits)), found.success


def rounding() -> str:
    """Whether the lock-step solver, or a GPU's short products, lead to false successes."""
    rows, single, double = [], raw_data.FLOAT32, raw_data.FLOAT64
    for precision, products in (double, None), (single, None), (single, "tensorfloat32"):
        gaps, success = raw_fits(precision, 1000, products)
        counts = gaps < precision.solved, success, success & (gaps > precision.false)
        rows.append([precision.dtype.__name__, products or "unset", *map(np.sum, counts)])
    return table(["1,000 raw fits", "precision of products", "solved", "successes", "false"], rows)


def main() -> None:
    """Print the tables."""
    parts = {"small": small, "memory": memory, "estimates": estimates, "rounding": rounding}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    # Autotuning would need the card.
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 {os.environ.get('XLA_FLAGS', '')}"
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    print(f"{machine()}; {TRIALS:,} trials, compiled for an H100\n")
    for name in chosen:
        print(parts[name](), flush=True)


if __name__ == "__main__":
    main()
