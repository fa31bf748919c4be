"""The manual's examples run, its links lead somewhere, and its reference is complete."""

import ast
import doctest
import inspect
import re
from decimal import Decimal
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxplankton as jp

pytestmark = pytest.mark.usefixtures("brief")

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


FUNCTIONS = {
    f"{module.__name__}.{name}": member
    for module in (jp, jp.plot, jp.physics)
    for name in module.__all__
    if inspect.isfunction(member := getattr(module, name))
}
# A comment after an expression states its value if it starts with one.
STATED = re.compile(r"  # (True|False|-?\d+(?:\.\d+)?|[(\[{].*[)\]}])(?=$|[ ,:])")


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def run_and_check(example, name, names):
    """Run an example, and compare each value that a comment states, to the digits that it gives."""
    lines = example.splitlines()
    for statement in ast.parse(example).body:
        line = lines[statement.end_lineno - 1]
        if not (isinstance(statement, ast.Expr) and (stated := STATED.search(line))):
            exec(compile(ast.Module([statement], []), name, "exec"), names)
            continue
        expression = compile(ast.Expression(statement.value), name, "eval")
        value, expected = (
            eval(expression, names | {"print": lambda shown: shown}),
            ast.literal_eval(stated[1]),
        )
        if type(expected) in (int, float):
            digit = 10.0 ** Decimal(stated[1]).as_tuple().exponent
            assert abs(np.asarray(value).item() - expected) <= digit / 2, line
        else:
            assert value == expected, line


def test_a_wrong_number_in_an_example_is_caught():
    run_and_check("x = 2 / 3\nx  # 0.667 days\nprint(x > 1)  # False", "right", {})
    for wrong in ("2 / 3  # 0.666", "print(1 > 2)  # True: no", "(1, 2)  # (1, 3)"):
        with pytest.raises(AssertionError):
            run_and_check(wrong, "wrong", {})


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        run_and_check(example, page.name, names)
    plt.close("all")


def test_every_public_function_has_an_example():
    assert [name for name, function in FUNCTIONS.items() if ">>>" not in function.__doc__] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_example_in_a_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"jp": jp, "np": np, "jax": jax, "jnp": jax.numpy, "__name__": "__main__"}
    test = doctest.DocTestParser().get_doctest(FUNCTIONS[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(test)
    plt.close("all")
    assert attempted and not failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in jp.__all__ if not re.search(rf"`(jp\.)?{name}\b", reference)] == []
    assert all(hasattr(jp, name) for name in jp.__all__)


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []
