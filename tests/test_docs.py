import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxbfgs

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_run_and_their_assertions_hold(page, data, monkeypatch):
    code = "\n".join(examples(page))
    if "JAXBFGS_DATA" in code:
        data("engel.csv")  # skips if it is absent
        monkeypatch.setenv("JAXBFGS_DATA", str(data.folder))
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {"__name__": "example"})
    pyplot.close("all")


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8"))
    ]
    assert links and [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_reference_lists_everything_public():
    listed = re.findall(r"^::: jaxbfgs\.(\w+)", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)
    assert sorted(listed) == sorted([*jaxbfgs.__all__, "plots"])


@pytest.mark.parametrize(
    "module",
    [jaxbfgs, jaxbfgs.updates, jaxbfgs.analysis, jaxbfgs.feedback, jaxbfgs.plots, jaxbfgs.problems],
    ids=lambda module: module.__name__,
)
def test_each_public_function_describes_its_arguments_and_has_an_example(module):
    functions = list(filter(inspect.isfunction, (getattr(module, name) for name in module.__all__)))
    missing = []
    for function in functions:
        text = function.__doc__ + module.__doc__
        described = re.findall(r"\w+", " ".join(re.findall(r"``.*?``|^ *\**\w+:", text, re.M)))
        absent = set(inspect.signature(function).parameters) - set(described)
        missing += [(function.__name__, name) for name in absent]
        if ">>>" not in function.__doc__:
            missing.append((function.__name__, "an example"))
    assert functions and missing == []
