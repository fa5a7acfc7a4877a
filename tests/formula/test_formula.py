import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN

NAMES = ["Gadus morhua", "sp.1", "Pi-", "Éperlan", "k:Fungi (unid.)"]


@pytest.mark.parametrize(
    "left",
    [
        "a + b + c",
        "cbind(a, b, c)",
        "a:c",
        'a : b + Q("c")',
        "counts",
        "`a` + b:c",
        "counts[['a', 'b']] + c",
    ],
)
def test_left_sides(data, left):
    counts = data[["a", "b", "c"]].iloc[::-1]
    model = PLN.from_formula(f"{left} ~ depth", data)
    assert list(model.species) == ["a", "b", "c"]
    np.testing.assert_array_equal(model.endog, counts.iloc[::-1])


@pytest.mark.parametrize("convert", [pd.DataFrame, np.asarray, sparse.csr_array])
def test_a_table_in_a_mapping(data, convert):
    mapping = {
        "counts": convert(data[["a", "b"]]),
        "depth": data.depth,
        "effort": data.effort.to_numpy(),
    }
    model = PLN.from_formula("counts ~ depth", mapping, exposure="effort")
    np.testing.assert_array_equal(model.endog, data[["a", "b"]])
    np.testing.assert_array_equal(model.exog[:, 1], data.depth)


@pytest.mark.parametrize(
    "left",
    [
        f"{NAMES[0]}:{NAMES[-1]}",
        " + ".join(NAMES),
        "cbind(" + ", ".join(f"Q('{name}')" for name in NAMES) + ")",
    ],
)
def test_awkward_names(data, left):
    data = data.rename(
        columns=dict(zip("abcde", NAMES, strict=True))
        | {"depth": "sea depth", "noise": "température"}
    )
    results = PLN.from_formula(f'{left} ~ Q("sea depth") + température', data).fit()
    assert list(results.coef.columns) == NAMES
    effect = results.t_test('Pi-:température = k:Fungi (unid.):Q("sea depth")').effect
    assert effect == pytest.approx(results.coef.iloc[2, 2] - results.coef.iloc[1, 4])


def test_hundreds_of_summed_species():
    data = pd.DataFrame(np.ones((5, 120)), columns=[f"s{j}" for j in range(120)])
    assert len(PLN.from_formula(" + ".join(data) + " ~ 1", data).species) == 120


def test_the_callers_scope(data):
    def halve(x):
        return x / 2

    extra, knots = data.noise.iloc[::-1], [9, 11]  # noqa: F841
    model = PLN.from_formula(
        "a ~ halve(depth) + extra + bs(depth**2 / 10, knots=knots)", data, subset=data.effort > 0.7
    )
    kept = data[data.effort > 0.7]
    np.testing.assert_array_equal(model.exog[:, 1:3], np.column_stack([kept.depth / 2, kept.noise]))


def test_offsets_add_up(data):
    depths = data[["b", "a"]] + 1.0
    model = PLN.from_formula(
        "a + b ~ offset(np.log(effort)) + depth + offset(log(depths))", data, offset="noise"
    )
    assert model.exog_names == ["Intercept", "depth"]
    np.testing.assert_allclose(model.offset[:, 0], np.log(data.effort * depths.a) + data.noise)


def test_subset_keeps_offsets_in_step_and_drops_unused_levels(data):
    data["soil"], mask = data.soil.astype("category"), data.soil != "clay"
    for subset in (mask, mask.to_numpy(), mask.iloc[::-1], data.index[mask]):
        model = PLN.from_formula("a:c ~ soil", data, subset, exposure=data.effort.to_numpy())
        assert model.exog_names == ["Intercept", "soil[T.sand]"]
        np.testing.assert_array_equal(model.exposure[:, 0], data.effort[mask])


@pytest.mark.parametrize("convert", [lambda data: data, pd.DataFrame.convert_dtypes])
def test_missing_covariates_are_dropped_before_transforms(data, convert):
    data.loc["s1", "depth"], data.loc["s2", "soil"], data.loc["s3", "effort"] = np.nan, None, np.nan
    data.loc["s4", "noise"] = np.nan  # not in the formula
    with pytest.warns(ValueWarning, match="Dropped 3 of 90"):
        model = PLN.from_formula("a:c ~ center(depth) + soil", convert(data), exposure="effort")
    kept = data.drop(["s1", "s2", "s3"])
    np.testing.assert_allclose(model.exog[:, 3], kept.depth - kept.depth.mean())
    np.testing.assert_array_equal(model.exposure[:, 0], kept.effort)
    with pytest.raises(ValueError, match="'s1', 's2', 's3'"):
        PLN.from_formula("a:c ~ depth + soil", data, exposure="effort", missing="raise")


def test_rows_that_the_formula_itself_loses(data):
    with pytest.warns(ValueWarning, match=rf"Dropped {(data.noise < 0).sum()} .*np.log\(noise\)"):
        assert PLN.from_formula("a ~ np.log(noise)", data).nobs == (data.noise > 0).sum()


def test_numbers_with_a_stray_word_get_a_warning(data):
    data["ph"] = np.resize(["6.5", "7", "8", "n.d.", "7.5"], 90)
    with pytest.warns(ValueWarning, match=r"'ph' is taken as a factor.*'n\.d\.'"):
        PLN.from_formula("a ~ ph", data)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("a:e", {}, "one ~"),
        ("a:ee ~ depth", {}, "'ee'.*Did you mean 'e'"),
        ("e:a ~ depth", {}, "backwards"),
        ("a + soil ~ depth", {}, "'soil'.*'clay'"),
        ("a + a:c ~ depth", {}, "Duplicate species.*'a'"),
        ("a:e ~ b", {}, "'b': both a species"),
        ("a:e ~ dept", {}, "'dept'.*Did you mean 'depth'"),
        ("a:e ~ sea depth", {}, r"Q\("),
        ("a:e ~ depth +", {}, "cannot be read"),
        ("a:e ~ 0", {}, "no columns"),
        ("a:e ~ depth + I(2 * depth)", {}, "collinear"),
        ("a:e ~ soil:offset(noise)", {}, "interaction"),
        ("a:e ~ soil", {"subset": ["s0", "s3", "s6", "s9"]}, "one level"),
        ("a:e ~ depth", {"subset": [True, False]}, "subset"),
        ("a:e ~ depth", {"exposure": "efort"}, "Did you mean 'effort'"),
        ("a:e ~ depth", {"blocksize": 3}, "blocksize"),
    ],
)
def test_bad_formulas(data, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PLN.from_formula(formula, data, **options)


def test_a_transposed_table_in_scope(data):
    counts = data[["a", "b"]].T  # noqa: F841
    with pytest.raises(ValueError, match="transposed"):
        PLN.from_formula("counts ~ depth", data)
