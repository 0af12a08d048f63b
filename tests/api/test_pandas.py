import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

from jaxbfgs import minimize, minimize_batch

RNG = np.random.default_rng(0)
X = pd.DataFrame(
    {"age": RNG.integers(20, 60, 12), "dose": RNG.normal(size=12), "sick": [True, False] * 6}
)
Y = pd.Series(RNG.normal(size=12), index=list("abcdefghijkl"))
FIT = np.linalg.lstsq(X.to_numpy(float), Y.to_numpy())[0]


def squares(b, X, y):
    return jnp.sum((y - X @ b) ** 2)


@pytest.mark.parametrize(
    "convert", [lambda a: a, lambda a: a.convert_dtypes()], ids=["plain", "nullable"]
)
def test_tables_are_taken_as_their_arrays(convert):
    x0 = convert(pd.Series(0, index=X.columns))
    np.testing.assert_allclose(minimize(squares, x0, (convert(X), convert(Y))).x, FIT, atol=1e-6)


def test_the_rows_of_a_table_may_be_the_trials():
    starts, responses = pd.DataFrame(np.zeros((2, 3))), pd.DataFrame([Y, 2 * Y])
    results = minimize_batch(squares, starts, (X, responses), in_axes=(None, 0))
    np.testing.assert_allclose(results.x, [FIT, 2 * FIT], atol=1e-6)


def test_a_function_written_for_a_table_gets_the_table():
    def fun(b, table):
        return jnp.abs(b - table["dose"].std()).sum()

    np.testing.assert_allclose(minimize(fun, 0.0, (X,)).x, np.std(X.dose, ddof=1), atol=1e-7)


def test_a_missing_entry_is_nan():
    y = pd.Series([1, None, 3, 8], dtype="Int64")
    result = minimize(lambda b, y: jnp.sum(jnp.where(jnp.isnan(y), 0, b - y) ** 2), 0.0, (y,))
    np.testing.assert_allclose(result.x, 4)
