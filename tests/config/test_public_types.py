"""What editors, `help` and mypy see of the public names."""

import doctest
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import pushsaga_ray as ps
from tests.helpers import ROOT, rows, train
from tools.generate import FILES


@pytest.mark.parametrize("path", FILES)
@pytest.mark.slow
def test_a_generated_file_is_fresh(path):
    assert (ROOT / path).read_text("utf-8") == FILES[path](), "run make generate"


@pytest.mark.parametrize("name", ["run", "resume", "sweep"])
def test_every_option_is_a_keyword_with_its_description(name):
    function = getattr(ps, name)
    parameters, text = inspect.signature(function).parameters, " ".join(function.__doc__.split())
    for option, field in ps.Settings.model_fields.items():
        assert parameters[option].default == field.default
        assert f"{option}: {field.description}" in text


def test_every_key_of_a_summary_is_a_declared_attribute():
    result = train(data=rows(), test_fraction=0.2)
    assert set(result.summary) <= set(dir(ps.Result))
    for name in result.summary.keys() - {"sites"}:
        assert getattr(result, name) == result.summary[name]


@pytest.mark.slow
def test_mypy_flags_a_misspelt_keyword_or_attribute():
    Path("script.py").write_text(
        "import pushsaga_ray as ps\n"
        "result = ps.run(data='digits', nodes=4, step_size=0.1, drop=['id'], update='atc')\n"
        "rounds: int = result.rounds + ps.resume('run', epochs=3).epochs\n"
        "ps.run(toplogy='ring')\n"
        "result.test_acuracy\n"
        "ps.sweep(step_size=[1, 2], sample=3)\n"
    )
    command = [sys.executable, "-m", "mypy", Path.cwd() / "script.py"]
    lines = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.splitlines()
    errors = [line.partition("script.py:")[2] for line in lines if ": error:" in line]
    assert [error[0] for error in errors] == ["4", "5", "6"], lines
    assert '"topology"' in errors[0] and '"test_acuracy"' in errors[1]


_STARTS_RAY = "sweep", "trainable", "Trainable", "check_method", "reproduce"


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in _STARTS_RAY)) for n in dir(ps)]
)
def test_a_public_name_has_an_example_that_runs(name):
    thing = getattr(ps, name)
    names = vars(sys.modules[thing.__module__]) | {"ps": ps}
    example = doctest.DocTestParser().get_doctest(thing.__doc__ or "", names, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried and not failed
