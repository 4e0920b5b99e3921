"""A study: a study file, overridden by whatever the command line sets."""

import importlib.util
import sys
import tomllib
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp import models
from bayes_dcdp.data.cells import tidy_name
from bayes_dcdp.data.read import read
from bayes_dcdp.data.settings import checked_keys, raise_all, read_toml
from bayes_dcdp.errors import InputError
from bayes_dcdp.models.base import Model
from bayes_dcdp.models.priors import as_prior

_TOP = {"model": str, "data": str, "out": str, "prior_files": list, "paper_priors": list}
_TOP |= dict.fromkeys(["options", "fixed", "priors", "read", "sampler"], dict)
_READ = {
    "columns": dict,
    "codes": dict,
    "missing": list,
    "encoding": str,
    "decimal": str,
    "sheet": str,
}
_SAMPLER = {
    "draws": int,
    "tune": int,
    "chains": int,
    "seed": int,
    "neutral": bool,
    "compile": bool,
    "target_accept": float,
}


@dataclass
class Study:
    model: str
    data: str | None = None
    out: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    prior_files: list[str] = field(default_factory=list)
    paper_priors: list[str] = field(default_factory=list)
    read: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)

    def build_model(self) -> Model:
        model = load_model(self.model)
        return model.with_options(**self.options) if self.options else model

    def read_data(self) -> pd.DataFrame:
        if self.data is None:
            raise InputError("Name the data: --data FILE.")
        return read(self.data, **self.read)

    def all_priors(self) -> list[Any]:
        from bayes_dcdp.priors.papers import paper_prior
        from bayes_dcdp.priors.reading import load_prior

        papers = [paper_prior(*_pair(text, "A paper prior", ":")) for text in self.paper_priors]
        return [self.priors, *map(load_prior, self.prior_files), *papers]


def load_model(name: str) -> Model:
    """A built-in model, or FILE.py:NAME. Only the command line can name code to run."""
    path, _, attribute = name.rpartition(":")
    if not path.endswith(".py"):
        if name.endswith(".py"):
            raise InputError(f"Say which model in the file: {name}:NAME.")
        return models.by_name(tidy_name(name))()
    spec = importlib.util.spec_from_file_location("_user_model", path)
    if spec is None or spec.loader is None or not Path(path).is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    import cloudpickle

    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)  # Workers cannot import it.
    model = getattr(module, attribute, None)
    if not isinstance(model, Model):
        raise InputError(f"{path} defines no model called {attribute!r}.")
    return model


def _pair(text: Any, what: str, separator: str = "=") -> tuple[str, str]:
    name, found, value = str(text).partition(separator)
    if not found:
        raise InputError(f"{what} takes two parts joined by {separator!r}, not {text!r}.")
    return name.strip(), value.strip()


def _value(text: str) -> Any:
    """A number, truth value or list where it reads as one, and otherwise text."""
    if text.lower() in ("true", "false", "none"):
        return {"true": True, "false": False}.get(text.lower())
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)
        except ValueError:
            return text


def read_study(path: Path) -> Study:
    """Paths in the file are relative to it."""
    problems: list[str] = []
    top = checked_keys(read_toml(path), _TOP, "the study", problems, ["model"])
    top["read"] = checked_keys(top.get("read", {}), _READ, "[read]", problems)
    top["sampler"] = checked_keys(top.get("sampler", {}), _SAMPLER, "[sampler]", problems)
    if not all(isinstance(codes, dict) for codes in top["read"].get("codes", {}).values()):
        problems.append("[read.codes] needs a table for each column, as in choice = {1 = 'work'}.")
    for prior in top.get("priors", {}).values():
        try:
            as_prior(prior)
        except InputError as error:
            problems.append(str(error))
    try:
        models.by_name(tidy_name(top.get("model", next(iter(models.BUILT_IN)))))
    except InputError as error:
        problems.append(
            f"{error} A study file cannot name code: give FILE.py:NAME on the command line."
        )
    raise_all(path.name, problems)

    def beside(name: Any) -> str:
        return str(path.parent / Path(str(name).strip()).expanduser())

    top |= {key: beside(top[key]) for key in ("data", "out") if key in top}
    top["prior_files"] = [beside(name) for name in top.get("prior_files", [])]
    top["options"] = {
        tidy_name(name): beside(value) if isinstance(value, str) and Path(value).suffix else value
        for name, value in top.get("options", {}).items()
    }
    return Study(**top)


def study_from(arguments: Namespace) -> Study:
    given, name = vars(arguments), arguments.model
    study = read_study(Path(name)) if name.lower().endswith(".toml") else Study(name)
    study.data, study.out = given.get("data") or study.data, given.get("out") or study.out
    for flag, table in [("option", study.options), ("fix", study.fixed)]:
        table.update(
            (k, _value(v)) for k, v in (_pair(t, f"--{flag}") for t in given.get(flag, []))
        )
    study.priors.update(_pair(text, "--prior") for text in given.get("prior", []))
    study.prior_files += given.get("prior_file", [])
    study.paper_priors += given.get("paper_prior", [])
    study.sampler |= {key: given[key] for key in _SAMPLER if given.get(key) is not None}
    study.read |= {key: given[key] for key in ("encoding", "decimal", "sheet") if given.get(key)}
    study.read.setdefault("columns", {}).update(
        _pair(t, "--column") for t in given.get("column", [])
    )
    for text in given.get("code", []):
        column, mapping = _pair(text, "--code", ":")
        theirs, ours = _pair(mapping, "--code")
        study.read.setdefault("codes", {}).setdefault(column, {})[theirs] = _value(ours)
    if missing := given.get("missing"):
        study.read["missing"] = [] if missing.lower() == "none" else missing.split(",")
    return study
