"""A study: a study file, overridden by whatever the command line sets."""

import os
import sys
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_dcdp import models
from bayes_dcdp.cli import flags
from bayes_dcdp.cli.model_names import load_model
from bayes_dcdp.cli.policies import Stated, stated_in_study
from bayes_dcdp.core.base import Model
from bayes_dcdp.core.priors import as_prior
from bayes_dcdp.data import datasets
from bayes_dcdp.data.read import read
from bayes_dcdp.data.settings import checked_keys, raise_all, read_toml
from bayes_dcdp.data.spelling import tidy_name
from bayes_dcdp.errors import InputError, unknown

DATASET = "dataset:"
_SAMPLING = ("weights", "cluster", "strata")
_TOP: dict[str, Any] = dict.fromkeys(["model", "data", "out", *_SAMPLING], str)
_TOP |= dict.fromkeys(["prior_files", "paper_priors"], list)
_TOP |= dict.fromkeys(["options", "fixed", "priors", "read", "sampler"], dict)
_TOP["policies"] = object  # A list or a table; `stated_in_study` checks it.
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
    weights: str | None = None
    cluster: str | None = None
    strata: str | None = None
    policies: Stated | None = None  # None leaves the choice to the report.
    options: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, Any] = field(default_factory=dict)
    priors: dict[str, Any] = field(default_factory=dict)
    prior_files: list[str] = field(default_factory=list)
    paper_priors: list[str] = field(default_factory=list)
    read: dict[str, Any] = field(default_factory=dict)
    sampler: dict[str, Any] = field(default_factory=dict)

    @property
    def sampling(self) -> dict[str, Any]:
        """The columns `weights`, `cluster` and `strata`, of which any may be None."""
        return {key: getattr(self, key) for key in _SAMPLING}

    def build_model(self) -> Model:
        model = load_model(self.model)
        if self.model in models.BUILT_IN and self.options.keys() <= model.options().keys():
            return model.restore(model.options() | self.options)  # It upgrades a study's old words.
        return model.with_options(**self.options) if self.options else model

    def read_data(self) -> pd.DataFrame:
        if self.data is None:
            raise InputError("Name the data: --data FILE, or --data dataset:NAME.")
        if not self.data.strip().startswith(DATASET):
            return read(self.data, **self.read)
        if any(self.read.values()):
            raise InputError(
                f"{self.data} comes in the model's columns. Drop the settings for reading a "
                f"file: {', '.join(key for key, value in self.read.items() if value)}."
            )
        data = datasets.load(self.data.strip().removeprefix(DATASET).strip())
        print(f"Data: {data.attrs['credit']}", file=sys.stderr)
        return data

    def all_priors(self) -> list[Any]:
        from bayes_dcdp.priors.papers import paper_prior
        from bayes_dcdp.priors.reading import load_prior

        papers = [
            paper_prior(*flags.pair(text, "A paper prior", ":")) for text in self.paper_priors
        ]
        return [self.priors, *map(load_prior, self.prior_files), *papers]


def is_study(name: str) -> bool:
    return name.lower().endswith(".toml")


def _check_read(table: dict[str, Any], problems: list[str]) -> None:
    def single(values: Any) -> bool:
        return all(isinstance(value, str | int | float) for value in values)

    codes = table.get("codes", {}).values()
    if not all(isinstance(mapping, dict) and single(mapping.values()) for mapping in codes):
        problems.append("[read.codes] needs a table for each column, as in choice = {1 = 'work'}.")
    if not all(isinstance(name, str) for name in table.get("columns", {}).values()):
        problems.append("[read.columns] needs names in quotes, as in caseid = 'id'.")
    if not single(table.get("missing", [])):
        problems.append("'missing' in [read] must list numbers or text, as in [-1, 'refused'].")


def _check_entries(top: dict[str, Any], problems: list[str]) -> None:
    for key in ("prior_files", "paper_priors"):
        if not all(isinstance(item, str) for item in top.get(key, [])):
            problems.append(f"{key!r} must list text in quotes.")
    for name, prior in top.get("priors", {}).items():
        try:
            as_prior(prior)
        except InputError as error:
            problems.append(f"{name}: {error}")
    for name, value in top.get("fixed", {}).items():
        try:
            flags.check_numbers(name, value)
        except InputError as error:
            problems.append(str(error))
    if ".py" in top.get("model", ""):
        problems.append(
            "A study file cannot name code: leave `model` out, and add --model FILE.py:NAME to "
            "the command."
        )
    elif "model" in top and tidy_name(top["model"]) not in models.BUILT_IN:
        problems.append(str(unknown("model", top["model"], models.BUILT_IN)))


def _path(text: str, folder: Path = Path()) -> str:
    if "\0" in text:
        raise InputError(f"{text!r} is not a path. On Windows, put a path in single quotes.")
    return str(folder / os.path.expanduser(text.strip()))


def _with_paths(value: Any, folder: Path) -> Any:
    """Text with a file's ending, among options, names a file."""
    if isinstance(value, dict):
        return {name: _with_paths(item, folder) for name, item in value.items()}
    is_file = isinstance(value, str) and Path(value).suffix[1:2].isalpha()
    return _path(value, folder) if is_file else value


def read_study(path: Path, needs_model: bool = True) -> Study:
    """Paths in the file are relative to it."""
    problems: list[str] = []
    required = ["model"] if needs_model else []
    top = checked_keys(read_toml(path), _TOP, "the study", problems, required)
    top["read"] = checked_keys(top.get("read", {}), _READ, "[read]", problems)
    top["sampler"] = checked_keys(top.get("sampler", {}), _SAMPLER, "[sampler]", problems)
    _check_read(top["read"], problems)
    _check_entries(top, problems)
    if "policies" in top:
        top["policies"] = {
            title: _with_paths(policy, path.parent) if isinstance(policy, dict) else policy
            for title, policy in stated_in_study(top["policies"], problems).items()
        }
    raise_all(path.name, problems)

    for key in ("data", "out"):
        if key in top and not top[key].strip().startswith(DATASET):
            top[key] = _path(top[key], path.parent)
    top["prior_files"] = [_path(name, path.parent) for name in top.get("prior_files", [])]
    options = _with_paths(top.get("options", {}), path.parent)
    top["options"] = {tidy_name(name): value for name, value in options.items()}
    top.setdefault("model", "")
    return Study(**top)


def study_from(arguments: Namespace) -> Study:
    given, name = vars(arguments), arguments.model
    own = given.get("own_model")
    if own and not is_study(name):
        raise InputError("--model goes with a study file. Without one, name the model once.")
    study = read_study(Path(_path(name)), not own) if is_study(name) else Study(name)
    study.model = own or study.model
    study.data = given.get("data") or study.data
    study.out = _path(given["out"]) if given.get("out") else study.out
    for key in _SAMPLING:
        if given.get(key) is not None:
            setattr(study, key, given[key])

    options = flags.assignments(given.get("option", []), "--option")
    study.options |= {tidy_name(name): value for name, value in options.items()}
    for name, value in flags.assignments(given.get("fix", []), "--fix").items():
        flags.check_numbers(name, value)
        study.fixed[name] = value
    study.priors.update(flags.pair(text, "--prior") for text in given.get("prior", []))
    study.prior_files += given.get("prior_file", [])
    study.paper_priors += given.get("paper_prior", [])
    study.sampler |= {key: given[key] for key in _SAMPLER if given.get(key) is not None}
    study.policies = chosen_policies(arguments, study.policies)
    override_reading(study.read, given)
    return study


def chosen_policies(arguments: Namespace, listed: Stated | None) -> Stated | None:
    """--policy picks among the study's and the model's."""
    if getattr(arguments, "no_policies", False):
        return {}
    names = getattr(arguments, "policy", [])
    return {name: (listed or {}).get(name, name) for name in names} or listed


def override_reading(settings: dict[str, Any], given: dict[str, Any]) -> None:
    settings |= {key: given[key] for key in ("encoding", "decimal", "sheet") if given.get(key)}
    for text in given.get("column", []):
        theirs, ours = flags.pair(text, "--column", last=True)
        settings.setdefault("columns", {})[theirs] = ours
    for text in given.get("code", []):
        column, mapping = flags.pair(text, "--code", ":")
        theirs, ours = flags.pair(mapping, "--code", last=True)
        code = flags.value(ours)
        code = ours if isinstance(code, list | dict) else code
        settings.setdefault("codes", {}).setdefault(column, {})[theirs] = code
    if missing := given.get("missing"):
        settings["missing"] = [] if missing.lower() == "none" else missing.split(",")
