import inspect
import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxbfgs

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")])
LONG_RUNS = {"fits.md", "own-update.md"}
SLOW_PAGES = LONG_RUNS | {"batches.md", "coming-from.md", "derivatives.md", "large.md", "trials.md"}


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def run(code, name):
    assert "assert" in code
    exec(compile(code, name, "exec"), {"__name__": "__main__"})
    pyplot.close("all")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=pytest.mark.slow if page.name in SLOW_PAGES else ())
        for page in filter(examples, PAGES)
    ],
)
def test_the_examples_run_and_their_assertions_hold(page, request):
    if page.name in LONG_RUNS:
        request.getfixturevalue("optimized")
    run("\n".join(examples(page)), str(page))


@pytest.mark.parametrize("program", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_each_whole_program_runs_and_checks_its_answer(program):
    run(program.read_text(encoding="utf-8"), str(program))


def test_the_changelog_and_the_citation_have_this_version():
    assert f"\n## {jaxbfgs.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert f"\nversion: {jaxbfgs.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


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
