import inspect
import pydoc
import re

import jax
import jax.numpy as jnp
import pytest
from mypy import api as mypy

import jaxbfgs

FRONTS = ["minimize", "minimize_batch", "random_trials", "separate", "separate_batch"]


@pytest.mark.parametrize("name", FRONTS)
def test_help_lists_and_describes_every_option_once(name):
    function = getattr(jaxbfgs, name)
    text = pydoc.render_doc(function, renderer=pydoc.plaintext)
    described = re.findall(r"^ {8}(\w+): ", text, re.M)
    assert described == list(inspect.signature(function).parameters)
    assert "maxiter: Any = None" in text and "**" not in text


def test_a_misspelt_or_misplaced_option_is_refused_by_name():
    with pytest.raises(TypeError, match=r"minimize\(\).*'maxitr'.*maxiter"):
        jaxbfgs.minimize(jnp.abs, 1.0, maxitr=3)
    with pytest.raises(TypeError, match=r"random_trials\(\).*'callback'"):
        jaxbfgs.random_trials(jax.random.key(0), jnp.sum, 2, callback=print)


@pytest.mark.slow
def test_a_type_checker_sees_the_options(tmp_path):
    code = "import jaxbfgs\njaxbfgs.minimize(abs, 1.0, maxiter=3, has_aux='no', maxitr=3)\n"
    (tmp_path / "mypy.ini").write_text(
        "[mypy]\nfollow_imports = skip\n[mypy-jaxbfgs.*]\nfollow_imports = silent\n"
    )
    report = mypy.run(
        ["--config-file", f"{tmp_path}/mypy.ini", f"--cache-dir={tmp_path}", "-c", code]
    )[0]
    assert '"maxitr"' in report and '"has_aux"' in report and "Found 2 errors" in report
