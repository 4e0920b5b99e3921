import contextlib
import io
import sys

import pandas as pd
import pytest
from small_models import CASES

from bayes_dcdp.cli import commands, main


class Terminal(io.TextIOWrapper):
    def isatty(self):
        return True


def shown(monkeypatch, arguments, encoding, kind=io.TextIOWrapper):
    """The bytes of standard output and standard error."""
    streams = [kind(io.BytesIO(), encoding=encoding) for _ in range(2)]
    with monkeypatch.context() as patch, contextlib.suppress(SystemExit):
        patch.setattr(sys, "stdout", streams[0])
        patch.setattr(sys, "stderr", streams[1])
        main(list(map(str, arguments)))
    assert [(stream.encoding, stream.errors) for stream in streams] == [(encoding, "strict")] * 2
    return [stream.buffer.getvalue() for stream in streams]


@pytest.mark.parametrize("command", ["", *commands.__all__])
def test_help_on_an_ascii_terminal(monkeypatch, command):
    arguments = [*command.replace("_", "-").split(), "--help"]
    assert shown(monkeypatch, arguments, "ascii", Terminal)[0].startswith(b"usage: bayes-dcdp")


def test_a_terminal_has_what_it_lacks_escaped(monkeypatch):
    out, err = shown(monkeypatch, ["describe", "giving", "--option", "δ×é李=1"], "cp1252", Terminal)
    assert not out and "'\\u03b4×é\\u674e'" in err.decode("cp1252")
    assert b"invalid choice: '\\u03b2'" in shown(monkeypatch, ["β"], "ascii", Terminal)[1]


@pytest.mark.parametrize("encoding", ["ascii", "cp1252", "cp932"])
def test_redirected_results_keep_every_name(monkeypatch, tmp_path, encoding):
    women = pd.read_csv(CASES / "work_marriage/data.csv").query("id <= 2")
    women.assign(id=women["id"].map({1: "Zoë", 2: "李"})).to_csv(
        tmp_path / "women.csv", index=False
    )
    out, _ = shown(
        monkeypatch, ["loglik", "work_marriage", "--data", tmp_path / "women.csv"], encoding
    )
    assert set(pd.read_csv(io.BytesIO(out))["id"]) == {"Zoë", "李"}
    assert not shown(monkeypatch, ["priors"], encoding)[0].decode("utf-8").isascii()
