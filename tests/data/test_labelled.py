"""A labelled column must behave as the plain column of its codes does."""

import pickle
import re

import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
from pandas.api.extensions import ExtensionArray, ExtensionDtype

import bayes_dcdp as dc
from bayes_dcdp.data.arithmetic import CodedArray
from bayes_dcdp.data.labelled import LabelledArray, LabelledDtype
from bayes_dcdp.data.labels import with_labels

USES = [
    "t.q == 2", "2 != t.q", "t.q > t.x", "t.x <= t.q", "t.q == 'a'", "t.q.isin([1, 3])",
    "t.q.between(1, 2)", "t.query('q > 1').id", "t[t.q == 1].x", "t.eval('q * 2 + x')",
    "2 - t.q", "t.q * t.x", "t.x / t.q", "t.q ** 2", "t.q // 2", "t.q % 2", "-t.q", "abs(t.q)",
    "t.q + t.q", "t.x.to_numpy() * t.q", "t[['q', 'x']] * 2", "np.log(t.q)", "np.maximum(t.q, t.x)",
    "np.where(t.q == 1, 0, t.q)", "t.q.to_numpy()", "t.q.values * 2", "np.mean(t.q)", "t.q.tolist()",
    "t[['q', 'x']].to_numpy()", "t[['q', 'x']].values @ [1, 2]", "np.log(t[['q', 'x']])",
    "t.q.fillna(0).astype(int)", "t.q.astype(float)", "t.q.astype(str)", "t.q.astype('Int64')",
    "t.q.astype('category').cat.codes", "pd.Categorical(t.q).codes", "pd.to_numeric(t.q)",
    "t.q.map({1: 'a', 2: 'b'})", "t.q.apply(lambda v: v + 1)", "t.apply(lambda r: r.q, axis=1)",
    "t.q.replace({1: 0, 2: 1})", "t.q.replace(3, np.nan)", "t.q.replace(3, 0.5)",
    "t.q.replace({1: 'a', 2: 'b', 3: 'c'})", "t.q.replace({1: 'a', 2: 'b', 3: 'c'}) == 'b'",
    "t.replace(3, pd.NA).q.isna()", "t.q.mask(t.q > 2)", "t.q.where(t.q > 1, t.x)",
    "t.x.where(t.q > 1, t.q)", "t.q.clip(upper=2)", "t.q.round()", "t.q.shift()", "t.q.diff()",
    "t.q.ffill()", "t.q.interpolate()", "t.q.cumsum()", "t.q.rank()", "t.q.rolling(2).mean()",
    "t.q.combine_first(t.x)", "t.q.describe()", "t.describe()", "t.mean()", "t.sum(axis=1)",
    "t[['q', 'x']].max(axis=1)", "t.corr()", "t.q.std()", "t.q.median()", "t.q.quantile(0.3)",
    "t.q.idxmax()", "t.q.mode()", "t.q.any()", "t.q.nunique()", "t.q.unique()", "t.q.nlargest(2)",
    "t.q.value_counts()", "t.q.value_counts().index", "t.q.value_counts(normalize=True).loc[2]",
    "t.sort_values(['q', 'x']).x", "t.drop_duplicates('q').x", "t.duplicated(['id', 'q'])",
    "t.select_dtypes('number').columns", "t.groupby('q').x.mean()", "t.groupby('q').size().loc[2]",
    "t.groupby(['id', 'q']).size()", "t.groupby('id').q.mean()", "t.groupby('id').q.sum()",
    "t.groupby('id').max()", "t.groupby('id').q.min()", "t.groupby('id').first()",
    "t.groupby('id').q.cumsum()", "t.groupby('id').q.cummax()", "t.groupby('id').q.shift()",
    "t.groupby('id').q.diff()", "t.groupby('id').q.std()", "t.groupby('id').q.quantile(0.5)",
    "t.groupby('id').q.idxmax()", "t.groupby('id').q.any()", "t.groupby('id').q.transform('mean')",
    "t.groupby('id').q.transform(lambda q: q - q.mean())", "t.groupby('id').q.agg(lambda q: q.sum())",
    "pd.crosstab(t.id, t.q)", "t.pivot_table(index='id', columns='q', values='x')",
    "pd.get_dummies(t.q, prefix='q').columns", "pd.get_dummies(t.q)", "pd.cut(t.q, [0, 1, 3]).cat.codes",
    "t.merge(pd.DataFrame({'q': [1, 2, 3], 'z': [7, 8, 9]}), on='q')", "t.set_index('q').x.loc[2]",
    "pd.DataFrame({'q': [1, 2, 4]}).merge(t, how='left')", "pd.concat([t.q, t.x])", "t.T", "t.stack()",
    "t.merge(t, on='q').x_y", "t.merge(t.astype({'q': 'Int64'}), on=['id', 'q'], how='outer')",
    "t.dropna().sort_values('q').merge(pd.DataFrame({'q': [0, 1, 2]}), how='outer')",
    "t.join(pd.Series({1: 7, 2: 8}, name='z'), on='q')", "t[['q', 'x']].to_numpy(float)",
    "t.to_csv()", "t.convert_dtypes().q.sum()", "pickle.loads(pickle.dumps(t))",
    "polars.from_pandas(t).to_numpy()", "t.to_dict('list')['q']", "t.iloc[1]", "t.to_json()",
]  # fmt: skip


def survey(codes, labels=None):
    table = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "q": codes, "x": np.arange(6) + 0.5})
    return table if labels is None else table.assign(q=with_labels(table["q"], labels))


TEXT_USES = [
    "t.q == 'a'", "t.q.isin(['a'])", "t.q.str.upper()", "t.q.str.contains('b')", "t.q.str[0]",
    "t.q + 'x'", "t.q.map({'a': 1})", "t.q.replace({'a': 1, 'b': 2})", "t.q.fillna('z')",
    "t.q.astype(str)", "t.q.value_counts()", "t.q.unique()", "t.sort_values(['q', 'x']).x",
    "t.groupby('q').x.sum()", "t.groupby('id').q.first()", "t.groupby('id').q.nunique()",
    "t.merge(pd.DataFrame({'q': ['a', 'b'], 'z': [7, 8]}))", "t.merge(t, on='q').x_y",
    "pd.get_dummies(t.q)", "t.describe()", "t.to_csv()", "repr(t)", "t.q.str.split('b').str.len()",
]  # fmt: skip


@pytest.mark.parametrize(
    ("codes", "uses"),
    [
        ([1, 2, 2, 3, 1, 2], USES),
        ([1, 2, np.nan, 3, 1, 2], USES),
        (["a", "b", None, *"cab"], TEXT_USES),
    ],
    ids=["int", "float", "text"],
)
def test_what_programs_do_with_the_codes_gives_the_same_result(codes, uses):
    different = {}
    for use in uses:
        results = []
        for table in survey(codes), survey(codes, {codes[0]: "Low", codes[1]: "High"}):
            try:
                found = eval(
                    use, {"np": np, "pd": pd, "polars": polars, "pickle": pickle, "t": table}
                )
                cells = np.ravel(np.asarray(found, dtype=object))
                results.append([None if pd.isna(cell) else cell for cell in cells])
            except Exception as error:
                results.append(repr(error))
        if isinstance(results[0], str) or results[1] != pytest.approx(results[0]):
            different[use] = results
    assert not different


def test_pandas_still_has_the_private_hooks_that_are_overridden():
    ours = {"_unanswered", "_numbers", "_warn_if_codes_mislead", "_is_numeric"}
    arrays = [(LabelledArray, ExtensionArray), (CodedArray, ExtensionArray)]
    for mine, base in [*arrays, (LabelledDtype, ExtensionDtype)]:
        hooks = {name for name in vars(mine) if re.fullmatch(r"_[a-z_]*[a-z]", name)} - ours
        assert hooks and [name for name in hooks if not hasattr(base, name)] == []


def test_a_table_with_labels_can_be_shown_and_written(tmp_path):
    table = survey([1, 2, 2, 3, 1, 2], {1: "Low", 2: "High"})
    assert repr(table) == repr(survey([1, 2, 2, 3, 1, 2]))
    table.to_stata(tmp_path / "a.dta", write_index=False)
    table.to_parquet(tmp_path / "a.parquet")
    table.to_feather(tmp_path / "a.feather")
    table.to_excel(tmp_path / "a.xlsx", index=False)
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"))
    for file in tmp_path.iterdir():
        assert dc.read(file)["q"].tolist() == [1, 2, 2, 3, 1, 2], file.name
    assert pd.read_parquet(tmp_path / "a.parquet")["q"].dtype.kind in "if"


def test_a_missing_answer_equals_its_code_and_is_never_computed_with():
    income = survey([10, 20, 999, 30, 999, 40], {999: "Refused"})["q"]
    assert income[income != 999].tolist() == [10, 20, 30, 40]
    assert income.mean() == income.groupby([0] * 6).mean().item() == 25
    for numbers in income / 1, np.sqrt(income) ** 2, income.astype(float), income.to_numpy():
        np.testing.assert_allclose(numbers, [10, 20, np.nan, 30, np.nan, 40])
    with pytest.raises(dc.InputError, match="'Refused' have no whole number"):
        income.astype(int)


def test_changing_a_copy_leaves_the_original():
    table = survey([1, 2, 2, 3, 1, 2], {1: "Low", 2: "High"})
    copy = table[:]
    copy.loc[0, "q"] = 0.5
    assert (table["q"][0], table["q"].array.labels[0]) == (1, "Low")
    assert (copy["q"][0], copy["q"].array.labels[0]) == (0.5, None)
