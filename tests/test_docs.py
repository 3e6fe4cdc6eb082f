"""The manual's examples run, its links lead somewhere, and its API page is complete."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest

import wemix
from wemix import limits

ROOT = Path(__file__).parent.parent
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


def examples(name):
    return re.findall(r"^```python\n(.*?)^```", text(name), re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("ignore::wemix.WemixWarning")
@pytest.mark.parametrize("name", [name for name in PAGES if examples(name)])
def test_examples_run(name, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "example"}
    for code in examples(name):
        exec(compile(code, name, "exec"), namespace)
    fits = [value for value in namespace.values() if isinstance(value, wemix.Fit)]
    assert all(fit.converged for fit in fits)


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text(name), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        path = PAGES[name].parent / target if target else PAGES[name]
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert all(f"(docs/{name})" in text("README.md") for name in PAGES if name != "README.md")


def test_every_public_name_is_documented():
    names = [f"wemix.{name}" for name in wemix.__all__]
    names += inspect.signature(wemix.mix).parameters
    names += [name for name in dir(wemix.Fit) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"`{name}[`(]", text("api.md"))] == []
    assert all(f"`{field.name}`" in text("fitting.md") for field in fields(wemix.Design))


def test_the_stated_limits_are_the_real_ones():
    table = text("fitting.md").partition("## Limits")[2].replace(" million", ",000,000")
    stated = [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", table)]
    assert sorted(stated) == sorted(v for name, v in vars(limits).items() if name.isupper())
