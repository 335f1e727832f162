"""Tests that the manual's references are complete: the Python API in docs/api.md, and the study keys."""

import ast
import inspect
import pkgutil
import re
import runpy
from functools import cached_property
from itertools import pairwise

import pytest

import orpd_hybrid
import orpd_models
from orpd_hybrid.study.schema import Section
from tests.support import ROOT

DIRECTIVE = re.compile(r"^\.\. auto\w+:: ([\w.]+).*\n(?: +:exclude-members: (.*))?", re.M)
# This has each function and class in the API reference, with the members that the reference leaves out as internal.
LISTED = {
    pkgutil.resolve_name(name): set(re.findall(r"\w+", internal))
    for name, internal in DIRECTIVE.findall((ROOT / "docs/api.md").read_text("utf-8"))
}
CLASSES = [each for each in LISTED if inspect.isclass(each)]
STUDY_KEYS = runpy.run_path(str(ROOT / "docs/study_keys.py"))


def public_members(kind):
    names = {*vars(kind), *inspect.get_annotations(kind)}
    return sorted(name for name in names - LISTED[kind] if not name.startswith("_"))


def described_fields(kind):
    """Return the names of the annotated attributes that a docstring follows."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    pairs = pairwise(body)
    return {one.target.id for one, then in pairs if isinstance(one, ast.AnnAssign) and isinstance(then, ast.Expr)}


def function_of(member):
    """Return the function behind a method or a property, or None for any other attribute."""
    if isinstance(member, property | cached_property):
        return member.fget if isinstance(member, property) else member.func
    return member if inspect.isfunction(member) else None


FUNCTIONS = [each for each in LISTED if inspect.isfunction(each)]
FUNCTIONS += filter(None, (function_of(vars(kind).get(name)) for kind in CLASSES for name in public_members(kind)))


def test_the_reference_has_every_public_name():
    public = [getattr(package, name) for package in (orpd_hybrid, orpd_models) for name in package.__all__]
    assert [each for each in public if each not in LISTED] == []


def test_the_reference_has_every_class_that_a_user_gets():
    types = [inspect.get_annotations(function).get("return") for function in FUNCTIONS]
    types += [inspect.get_annotations(kind).get(name) for kind in CLASSES for name in public_members(kind)]
    types += [kind.__bases__ for kind in CLASSES]
    returned = {pkgutil.resolve_name(name) for name in re.findall(r"orpd_hybrid\.[\w.]+", repr(types))}
    assert orpd_hybrid.Result in returned
    assert returned - LISTED.keys() == set()


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__qualname__)
def test_a_public_function_describes_itself_and_each_parameter(function):
    text = inspect.getdoc(function)
    assert text
    arguments = text.partition("\nArgs:\n")[2].partition("\n\n")[0]
    described = re.findall(r"^    \**(\w+): \S", arguments, re.M)
    assert described == [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("kind", CLASSES, ids=lambda kind: kind.__name__)
def test_a_public_class_describes_each_attribute(kind):
    attributes = {name for name in public_members(kind) if not function_of(vars(kind).get(name))}
    assert attributes - described_fields(kind) == set()


def test_every_study_key_is_described():
    sections = {model: path for _, path, model in STUDY_KEYS["sections"]()}
    assert set(Section.__subclasses__()) <= {base for model in sections for base in model.__mro__}
    fields = {path + key: field for model, path in sections.items() for key, field in model.model_fields.items()}
    assert [key for key, field in fields.items() if not field.description] == []


def test_the_page_of_study_keys_is_current():
    assert STUDY_KEYS["PAGE"].read_text("utf-8") == STUDY_KEYS["page"](), "Run: python docs/study_keys.py"
