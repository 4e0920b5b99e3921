"""What is imported is declared, and what is declared is pinned and used."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from small_models import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = PROJECT["optional-dependencies"]
NAMED_ONLY = {"h5netcdf", "h5py", "pyarrow", "python-calamine", "xlrd"}  # As a library's engine.


def names(requirements):
    return {canonicalize_name(Requirement(text).name) for text in requirements}


def imported(folder):
    """The distributions of the modules that a folder's code imports, anywhere in a file."""
    modules = set()
    for file in folder.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                modules |= {alias.name.split(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add(node.module.split(".")[0])
    homes = packages_distributions()
    modules -= {*sys.stdlib_module_names, "bayes_dcdp"}
    return {canonicalize_name(homes.get(module, [module])[0]) for module in modules}


def test_the_package_declares_what_it_imports_and_no_more():
    declared = names([*PROJECT["dependencies"], *EXTRAS["cluster"]])
    assert imported(ROOT / "bayes_dcdp") | NAMED_ONLY == declared


def test_every_dependency_is_pinned_within_its_range():
    lines = (ROOT / "constraints.txt").read_text(encoding="utf-8").splitlines()
    pairs = (line.split("==") for line in lines if "==" in line)
    pinned = {canonicalize_name(name): version for name, version in pairs}
    for text in [*PROJECT["dependencies"], *EXTRAS["dev"], *EXTRAS["docs"]]:
        requirement = Requirement(text)
        assert pinned[canonicalize_name(requirement.name)] in requirement.specifier, text
