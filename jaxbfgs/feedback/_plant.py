"""Plants and controllers, and the loop that they form."""

import dataclasses
import importlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

# What counts the rows and the columns of each matrix of a plant.
_AXES = {
    "A": "xx",
    "B1": "xw",
    "B2": "xu",
    "C1": "zx",
    "C2": "yx",
    "D11": "zw",
    "D12": "zu",
    "D21": "yw",
    "D22": "yu",
}
_SIGNALS = {"x": "states", "w": "disturbances", "u": "controls", "z": "errors", "y": "measurements"}


def as_matrix(name: str, given: Any) -> np.ndarray:
    """A copy in float64, of finite real numbers. A number is a matrix of one entry."""
    try:
        matrix = np.asarray(given)
    except ValueError:  # a ragged list
        matrix = np.array(None)
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be a matrix of real numbers; got {given!r}.")
    if matrix.ndim not in (0, 2):
        raise ValueError(
            f"{name} must be a matrix; got shape {matrix.shape}. Give a vector as a row or a column."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds NaN or infinity. Check the model.")
    return np.array(matrix, np.float64, ndmin=2)


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Plant:
    """A linear system in continuous time, from disturbances ``w`` and controls ``u``.

    ::

        x' = A x  + B1 w  + B2 u
        z  = C1 x + D11 w + D12 u    the errors, to be kept small
        y  = C2 x + D21 w + D22 u    the measurements

    A ``D`` that is left out, or is 0, is a matrix of zeros.

    Examples:
        >>> from jaxbfgs import feedback
        >>> feedback.Plant(A=1, B1=1, B2=1, C1=[[1], [0]], C2=1, D12=[[0], [1]]).D11.shape
        (2, 1)
    """

    A: Any
    B1: Any
    B2: Any
    C1: Any
    C2: Any
    D11: Any = None
    D12: Any = None
    D21: Any = None
    D22: Any = None

    def __post_init__(self) -> None:
        sizes: dict[str, tuple[int, str]] = {}
        for name, axes in _AXES.items():
            given = getattr(self, name)
            if name[0] == "D" and (given is None or (np.isscalar(given) and given == 0)):
                given = np.zeros([sizes[axis][0] for axis in axes])
            matrix = as_matrix(name, given)
            for axis, size in zip(axes, matrix.shape, strict=True):
                known, source = sizes.setdefault(axis, (size, name))
                if size != known or size == 0:
                    rows, columns = (_SIGNALS[axis] for axis in axes)
                    found = f"{source} has {known} {_SIGNALS[axis]}" if size else "not empty"
                    raise ValueError(
                        f"{name} has shape {matrix.shape}. It must be {rows} by {columns}, and {found}."
                    )
            object.__setattr__(self, name, matrix)

    def matrices(self) -> dict[str, np.ndarray]:
        """All nine matrices, by name."""
        return {name: getattr(self, name) for name in _AXES}


class Controller(NamedTuple):
    """``c' = A c + B y`` and ``u = C c + D y``, for its own states ``c``."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray


def unpacked(gain: np.ndarray, order: int) -> Controller:
    """The controller whose matrices form ``gain = [[A, B], [C, D]]``."""
    own, rest = slice(order), slice(order, None)
    return Controller(gain[own, own], gain[own, rest], gain[rest, own], gain[rest, rest])


def is_from_control(system: Any) -> bool:
    """Whether it is an object of python-control."""
    return any(kind.__module__.partition(".")[0] == "control" for kind in type(system).__mro__)


def for_control(controller: Controller) -> Any:
    """The controller as a system of python-control, which is installed if the plant was one."""
    return importlib.import_module("control").ss(*controller, dt=0)


def state_space(name: str, system: Any) -> Controller | None:
    """The four matrices of a system of python-control or SciPy; None for anything else."""
    if getattr(system, "dt", None):
        raise ValueError(
            f"{name} is in discrete time (dt={system.dt}), and the design is for continuous time. "
            "Give the model from before it was sampled, and sample the controller afterwards."
        )
    if is_from_control(system) and hasattr(system, "num"):
        system = importlib.import_module("control").ss(system)
    if not all(hasattr(system, letter) for letter in "ABCD"):
        return None
    return Controller(*(as_matrix(f"{name}.{each}", getattr(system, each)) for each in "ABCD"))


def as_plant(name: str, given: Any, nmeas: Any, ncon: Any) -> Plant:
    """A `Plant`, or a system whose last ``nmeas`` outputs and ``ncon`` inputs close the loop."""
    if isinstance(given, Plant):
        controls, measurements = given.D22.T.shape
        if nmeas not in (None, measurements) or ncon not in (None, controls):
            raise ValueError(
                f"{name} has {measurements} measurements and {controls} controls. Leave out nmeas "
                "and ncon, which only split a system of python-control."
            )
        return given
    system = state_space(name, given)
    if system is None:
        raise TypeError(
            f"{name} must be a feedback.Plant or a linear system of python-control; "
            f"got a {type(given).__name__}."
        )
    A, B, C, D = system
    for label, count, total, what in (
        ("nmeas", nmeas, len(C), "outputs that are measurements"),
        ("ncon", ncon, B.shape[1], "inputs that are controls"),
    ):
        if not np.issubdtype(type(count), np.integer) or not 0 < count < total:
            raise ValueError(
                f"{label} must count the last {what}: at least 1, and fewer than the {total} of "
                f"{name}; got {count!r}."
            )
    z, y, w, u = slice(-nmeas), slice(-nmeas, None), slice(-ncon), slice(-ncon, None)
    direct = {"D11": D[z, w], "D12": D[z, u], "D21": D[y, w], "D22": D[y, u]}
    return Plant(A=A, B1=B[:, w], B2=B[:, u], C1=C[z], C2=C[y], **direct)


def with_states(plant: Plant, order: int) -> Plant:
    """The plant on which a static gain ``[[A, B], [C, D]]`` acts as that controller does on this."""
    before, after = {"u": order, "y": order}, {"x": order}
    padded = {
        name: np.pad(matrix, [(before.get(axis, 0), after.get(axis, 0)) for axis in _AXES[name]])
        for name, matrix in plant.matrices().items()
    }
    padded["B2"][len(plant.A) :, :order] = padded["C2"][:order, len(plant.A) :] = np.eye(order)
    return Plant(**padded)


def closed_loop(matrices: dict[str, Any], gain: Array) -> tuple[Array, Array, Array, Array]:
    """``A, B, C, D`` from w to z under ``u = gain y``. A ``D22`` that is None counts as zero."""
    A, B1, B2, C1, C2, D11, D12, D21, D22 = (matrices[name] for name in _AXES)
    if D22 is not None:
        gain = jnp.linalg.solve(jnp.eye(len(gain)) - gain @ D22, gain)
    on_state, on_input = gain @ C2, gain @ D21
    return A + B2 @ on_state, B1 + B2 @ on_input, C1 + D12 @ on_state, D11 + D12 @ on_input
