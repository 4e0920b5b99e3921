import re

from small_models import ROOT

import bayes_dcdp as dc


def test_nothing_above_the_models_names_one_even_in_a_string():
    names = "|".join(f'"{name}"|{title}\\b' for name, title in dc.models.BUILT_IN.items())
    for layer in ["priors", "inference", "results", "checks", "report", "cli"]:
        for path in (ROOT / "bayes_dcdp" / layer).rglob("*.py"):
            assert not re.search(names, path.read_text()), path
