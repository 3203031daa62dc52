"""The examples in the public docstrings run, and the docstrings stand alone."""

import doctest
import inspect

import pytest

import pwsurrogate as pws

NAMES = [*pws.__all__, "PiecewiseRegressor"]


@pytest.mark.parametrize("name", NAMES)
def test_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    public = getattr(pws, name)
    members = [member for member in vars(public).values() if inspect.isfunction(member)]
    text = "\n\n".join(inspect.getdoc(part) or "" for part in [public, *members])
    assert "docs/" not in text  # the wheel has no such folder
    assert ">>>" in text or (inspect.isclass(public) and issubclass(public, Exception))
    examples = doctest.DocTestParser().get_doctest(text, {}, name, None, 0)
    assert not doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples).failed
