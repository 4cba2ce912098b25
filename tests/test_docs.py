"""The manual must stay true: its code runs, its links lead somewhere, every name is explained."""

import doctest
import inspect
import re
from collections import ChainMap
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest

import ringpass as rp
from ringpass._common._results import Result

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FRAMEWORKS = ("jax", "torch")  # not in the extra `test`
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.tooling
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if SNIPPET.search(page.read_text("utf-8"))],
    ids=lambda p: p.name,
)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for snippet in SNIPPET.finditer(text):
        for name in FRAMEWORKS:
            if re.search(rf"^(import|from) (ringpass\.)?{name}\b", snippet[1], re.MULTILINE):
                pytest.importorskip(name)
        lines_before = "\n" * text.count("\n", 0, snippet.start(1))
        exec(compile(lines_before + snippet[1], page, "exec"), namespace)


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        prose = re.sub(r"```.*?```|`.*?`", "", page.read_text("utf-8"), flags=re.DOTALL)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
    readme = PAGES[0].read_text("utf-8")
    assert [p.name for p in PAGES[1:] if f"docs/{p.name}" not in readme] == ["index.md"]


def public_objects():
    names = [name for name in rp._SUBMODULES if name not in FRAMEWORKS or find_spec(name)]
    for module in (rp, *(getattr(rp, name) for name in names)):
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{module.__name__}.{name}", value
            bases = value.__mro__ if inspect.isclass(value) else ()
            own = [vars(base) for base in bases if base.__module__.startswith("ringpass")]
            for member, attribute in ChainMap(*own).items():
                is_code = inspect.isroutine(attribute) or isinstance(attribute, property)
                if is_code and not member.startswith("_"):
                    yield f"{module.__name__}.{name}.{member}", getattr(value, member)


def test_every_public_name_documents_its_arguments():
    gaps = []
    for name, value in public_objects():
        text = inspect.getdoc(value) or ""
        arguments = (
            inspect.signature(value).parameters
            if inspect.isroutine(value) and callable(value)
            else ()
        )
        missing = [a for a in arguments if a != "self" and not re.search(rf"\b{a}\b", text)]
        if missing or not text:
            gaps.append((name, missing))
    assert gaps == []


def test_docstring_examples():
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    for name, value in public_objects():
        names = {
            "np": np,
            "rp": rp,
            "DiscreteRing": rp.DiscreteRing,
            name.rpartition(".")[2]: value,
        }
        runner.run(parser.get_doctest(inspect.getdoc(value) or "", names, name, None, 0))
    assert runner.tries > 0 and runner.failures == 0


def test_every_result_class_has_a_public_path():
    public = [value for _, value in public_objects()]
    results = [Result]
    for kind in results:
        results += kind.__subclasses__()
    hidden = [kind for kind in results[1:] if kind not in public and kind.__name__[0] != "_"]
    assert len(results) > 10 and hidden == []
