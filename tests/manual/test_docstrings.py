"""Every public name says what it takes and gives, and its example runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import largeopt as lo

PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in (lo, lo.ipopt, lo.methods, lo.plot, lo.problems)
    for name in module.__all__
    if callable(thing := getattr(module, name)) and thing.__module__.startswith("largeopt")
}
METHODS = {
    f"{name}.{member}": getattr(thing, member)
    for name, thing in PUBLIC.items()
    if inspect.isclass(thing)
    for member, own in vars(thing).items()
    if inspect.isroutine(own) and "---" in (own.__doc__ or "") and not member.startswith("_")
}
DOCUMENTED = PUBLIC | METHODS
MADE_BY_SOLVERS = BaseException, lo.Outcome, lo.Posterior, lo.Result


def sections(thing):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(thing), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_it_has_its_arguments_and_its_result(name):
    thing = DOCUMENTED[name]
    found = sections(thing)
    assert "Examples" in found or name in METHODS
    if inspect.isclass(thing) and issubclass(thing, MADE_BY_SOLVERS):
        return
    signature = inspect.signature(thing)
    headings = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", found.get("Parameters", ""), re.MULTILINE)
    listed = [each for heading in headings for each in heading.split(", ")]
    assert sorted(listed) == sorted(set(signature.parameters) - {"self"})
    if not inspect.isclass(thing):
        assert ("Returns" in found) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", [name for name in DOCUMENTED if ">>>" in DOCUMENTED[name].__doc__])
def test_its_example_runs(name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(DOCUMENTED[name]), {}, name, "", 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert (failed, attempted > 1) == (0, True)


def test_the_reference_has_every_public_name():
    reference = (Path(__file__).parents[2] / "docs" / "reference.md").read_text(encoding="utf-8")
    names = {*lo.__all__, *(name.removeprefix("largeopt.") for name in PUBLIC)}
    assert sorted(names - set(re.findall(r"\w+(?:\.\w+)*", reference))) == []
