"""Results as a pandas table."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxbfgs._batch.report import to_host
from jaxbfgs._numerics.checks import allows_transfers, is_key


def _columns(tree: Any, axes: int, root: str, rooted: bool) -> Iterator[tuple[str, np.ndarray]]:
    """A column for each number of a trial. Unless ``rooted``, a name needs no ``root`` before it."""
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = root
        for key in path:
            text = jax.tree_util.keystr((key,), simple=True)
            name += f"[{text}]" if text.isdigit() else f".{text}"
        name, values = name if rooted else name.removeprefix(f"{root}."), to_host(leaf)
        if values.dtype == jnp.bfloat16:  # pandas has no such type
            values = values.astype(np.float32)
        for place in np.ndindex(values.shape[axes:]):
            suffix = f"[{','.join(map(str, place))}]" if place else ""
            yield name + suffix, values[(..., *place)].ravel()


@allows_transfers
def as_frame(result: Any, statuses: list[str], names: Sequence[Any] | None) -> Any:
    """See `Result.to_frame`. ``statuses`` has the name for each code."""
    try:
        import pandas  # noqa: PLC0415
    except ImportError:
        raise ImportError("to_frame needs pandas. Install it with: pip install pandas") from None
    axes, fields = (
        np.ndim(result.status),
        ["fun", "status", "success", "stationarity", "nit", "nfev"],
    )
    fields += ["feasible", "violation"] * (result.feasible is not None)
    rest: dict[Any, Any] = {name: to_host(getattr(result, name)).ravel() for name in fields}
    rest["status"] = pandas.Categorical.from_codes(rest["status"], statuses)
    rest |= _columns(result.multipliers, axes, "multipliers", True)
    numbers = jax.tree.map(lambda a: None if a.ndim > axes or is_key(a) else a, result.aux)
    rest |= _columns(numbers, axes, "aux", True)
    labels, values = zip(*_columns(result.x, axes, "x", False), strict=True)
    if names is not None:
        labels = (names,) if isinstance(names, str) else tuple(names)
    elif not rest.keys().isdisjoint(labels):
        labels = tuple(label for label, _ in _columns(result.x, axes, "x", True))
    if len(labels) != len(values) or len(set(labels) - rest.keys()) != len(values):
        raise ValueError(
            f"names must have {len(values)} different entries, one for each unknown, and none of "
            f"{', '.join(rest)}; got {list(labels)}."
        )
    return pandas.DataFrame(dict(zip(labels, values, strict=True)) | rest).rename_axis("trial")
