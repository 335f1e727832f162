"""Tests of what is released: the dependencies, the version, the files that ship, and the digest of a build."""

import shutil
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

from orpd_hybrid.nlp.versions import versions
from orpd_hybrid.util.build import build_digest, digest_of_packages
from tests.support import ROOT

PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
PROJECT = PYPROJECT["project"]
SETUPTOOLS = PYPROJECT["tool"]["setuptools"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]
IPOPT_WHEEL = next(each for each in REQUIRED if each.name == "cyipopt-wheels")


def test_the_conda_environment_has_the_same_dependencies_but_its_own_ipopt():
    environment = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))
    *from_conda, from_pip = environment["dependencies"]
    assert environment["channels"] == ["conda-forge", "nodefaults"]
    assert any(line.startswith("cyipopt>") for line in from_conda)
    assert [Requirement(line) for line in from_pip["pip"]] == [each for each in REQUIRED if each is not IPOPT_WHEEL]


@pytest.mark.parametrize(
    ("python", "system", "machine", "has_wheel"),
    [
        ("3.11", "linux", "x86_64", True),
        ("3.12", "linux", "aarch64", True),
        ("3.13", "darwin", "arm64", True),
        ("3.13", "win32", "AMD64", True),
        ("3.14", "linux", "x86_64", False),
        ("3.14", "win32", "AMD64", False),
        ("3.12", "darwin", "x86_64", False),
        ("3.12", "win32", "ARM64", False),
        ("3.12", "linux", "ppc64le", False),
    ],
)
def test_ipopts_wheel_is_asked_for_only_where_it_exists(python, system, machine, has_wheel):
    platform = {"python_version": python, "sys_platform": system, "platform_machine": machine}
    assert IPOPT_WHEEL.marker.evaluate(platform) == has_wheel


def test_the_citation_is_of_this_release():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert [citation[key] for key in ("title", "version", "license")] == [
        PROJECT[key] for key in ("name", "version", "license")
    ]


@pytest.fixture
def shipped(tmp_path):
    """Copies the files that pyproject.toml puts into a wheel, and returns each package's folder."""
    for package, folder in SETUPTOOLS["package-dir"].items():
        for pattern in ("**/*.py", *SETUPTOOLS["package-data"].get(package, ())):
            for file in (ROOT / folder).glob(pattern):
                copy = tmp_path / package / file.relative_to(ROOT / folder)
                copy.parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(file, copy)
    return {package: tmp_path / package for package in SETUPTOOLS["package-dir"]}


def test_results_name_the_build_that_a_wheel_of_this_clone_has(shipped):
    assert versions()["orpd-hybrid-build"] == build_digest() == digest_of_packages(shipped)


@pytest.mark.parametrize(
    "edited",
    [
        "orpd_hybrid/flow/newton.py",
        "orpd_hybrid/report/html/templates/result.html",
        "orpd_models/ac.py",
        "orpd_cases/case118.m",
        "orpd_cases/ieee30.toml",
        "orpd_cases/standard/problems.csv",
    ],
)
def test_an_edit_makes_another_build(shipped, tmp_path, edited):
    before = digest_of_packages(shipped)
    file = tmp_path / edited
    file.write_bytes(file.read_bytes().swapcase())
    assert digest_of_packages(shipped) != before


def test_line_ends_caches_and_hidden_files_make_no_other_build(shipped):
    before = digest_of_packages(shipped)
    models = shipped["orpd_models"]
    (models / "ac.py").write_text((models / "ac.py").read_text("utf-8"), "utf-8", newline="\r\n")
    for stray in ("__pycache__/ac.py", ".ipynb_checkpoints/ac.py", ".#ac.py"):
        (models / stray).parent.mkdir(exist_ok=True)
        (models / stray).write_text("stray")
    assert digest_of_packages(shipped) == before
