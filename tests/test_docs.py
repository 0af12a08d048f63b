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
def test_the_examples_run_and_their_assertions_hold(page):
    code = "\n".join(examples(page))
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


def test_the_api_page_names_everything_public():
    modules = (
        jaxbfgs,
        jaxbfgs.updates,
        jaxbfgs.sets,
        jaxbfgs.analysis,
        jaxbfgs.plots,
        jaxbfgs.problems,
    )
    named = re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"))
    assert {name for module in modules for name in module.__all__} - set(named) == set()
