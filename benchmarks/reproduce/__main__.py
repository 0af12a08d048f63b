"""Rerun the papers' experiments; write their figures, and a table of claims and verdicts."""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from benchmarks.common import CORES, machine, table
from benchmarks.reproduce.catalogue import EXPERIMENTS, run
from benchmarks.reproduce.matrix_file import read_matrix
from jaxbfgs import problems


def main() -> None:
    """Run the command."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all: {', '.join(EXPERIMENTS)}")
    parser.add_argument("--covariance", type=Path, help="for nonsmooth-5.7: .npy, text or CSV")
    parser.add_argument(
        "--out", type=Path, default=Path("build/reproduced"), help="the folder to write to"
    )
    options = parser.parse_args()
    names = options.names or list(EXPERIMENTS)
    if unknown := [name for name in names if name not in EXPERIMENTS]:
        parser.error(f"unknown experiment {unknown[0]!r}; choose from {', '.join(EXPERIMENTS)}")
    covariance = None
    if options.covariance:
        try:
            covariance = read_matrix(options.covariance)
            problems.eigenvalue_product(covariance)
        except (OSError, ValueError, EOFError) as error:
            parser.error(f"--covariance {options.covariance}: {error}")
    elif "nonsmooth-5.7" in names:
        print(
            "No --covariance file: nonsmooth-5.7 uses a random matrix, not the paper's.", flush=True
        )
    options.out.mkdir(parents=True, exist_ok=True)

    # The workers inherit these. They share what they compile, and BLAS's idle threads would spin.
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path("build/compiled").resolve()))
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    began, sections = time.perf_counter(), []
    # Most of the time is compilation, which takes one core, so experiments run side by side.
    with ProcessPoolExecutor(
        min(CORES, len(names), 4), multiprocessing.get_context("spawn")
    ) as pool:
        futures = [pool.submit(run, name, options.out, covariance) for name in names]
        for name, future in zip(names, futures, strict=True):
            title, claims = future.result()
            rows = [[*c[:3], "holds" if c.holds else "**does not hold**"] for c in claims]
            text = f"## {title}\n\n{table(['claim', 'test', 'measured', 'verdict'], rows)}"
            print(text, flush=True)
            sections.append(f"{text}\n![{name}]({name}.png)\n")
    # A partial run has a file of its own, so that it does not replace the whole table.
    report = options.out / (f"{names[0]}.md" if options.names else "README.md")
    heading = f"# Reproduced results\n\nWritten by `make reproduce`. {machine()}.\n"
    report.write_text("\n".join([heading, *sections]), encoding="utf-8")
    print(f"Wrote {report} and its figures, in {time.perf_counter() - began:.0f} s.")


if __name__ == "__main__":
    main()
