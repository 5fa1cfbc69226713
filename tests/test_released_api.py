"""Every call that a release accepted is still accepted.

``released_api.txt`` has a line for each public member, with its parameters if it is called.
At a release, add the new lines that ``python -m tests.test_released_api`` prints; remove none.
"""

import ast
import inspect
from operator import attrgetter
from pathlib import Path

import pytest

import msmodels as ms

LINES = Path(__file__).with_name("released_api.txt").read_text().splitlines()


def written(function):
    """The signature without annotations, with any default that is not a literal as ``...``."""

    def bare(parameter):
        default = parameter.default
        if default is not parameter.empty:
            try:
                ast.literal_eval(repr(default))
            except (ValueError, SyntaxError):
                default = ...
        return parameter.replace(annotation=parameter.empty, default=default)

    return inspect.Signature([bare(p) for p in inspect.signature(function).parameters.values()])


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_a_released_member_takes_what_it_took(line):
    name, called, rest = line.partition("(")
    member = attrgetter(name)(ms)
    if not called:
        return
    released = {}
    exec(f"def function({rest}: pass", released)
    then, now = inspect.signature(released["function"]).parameters, written(member).parameters
    positional = [key for key, p in then.items() if p.kind is not p.KEYWORD_ONLY]
    assert list(now)[: len(positional)] == positional or any("*" in str(p) for p in then.values())
    for key, old in then.items():
        assert now[key].kind == old.kind, key
        assert old.default is old.empty or now[key].default == old.default, key
    assert all(p.default is not p.empty for key, p in now.items() if key not in then)


def public_lines(name, member):
    constructed = not inspect.isclass(member) or name == "Lexis" or "." in name or "Multi" in name
    yield f"{name}{written(member)}" if callable(member) and constructed else name
    if inspect.isclass(member):
        for key in dir(member):
            owner = next(kind for kind in member.__mro__ if key in vars(kind))
            if key[0] != "_" and owner.__module__.startswith("msmodels"):
                value = getattr(member, key)
                yield f"{name}.{key}{written(value) if inspect.isroutine(value) else ''}"


if __name__ == "__main__":
    for name in ms.__all__:
        inner = getattr(getattr(ms, name), "__all__", None)
        for path in [f"{name}.{key}" for key in inner] if inner else [name]:
            print(*public_lines(path, attrgetter(path)(ms)), sep="\n")
