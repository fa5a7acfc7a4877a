"""Tables, designs and offsets: what just works, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN


@pytest.fixture
def counts(data):
    return data[["a", "b", "c"]]


@pytest.fixture
def exog(data):
    return data[["depth", "noise"]].assign(const=1.0)


@pytest.mark.parametrize(
    "convert",
    [
        np.asarray,
        np.asfortranarray,
        sparse.csr_matrix,
        sparse.coo_array,
        lambda frame: frame.to_numpy().tolist(),
        lambda frame: frame.astype("Int64"),
        lambda frame: frame.astype("uint16"),
        lambda frame: frame.astype(object),
        lambda frame: frame.astype(pd.SparseDtype(int, 0)),
    ],
)
def test_containers(counts, exog, convert):
    model = PLN(convert(counts), exog.convert_dtypes())
    assert isinstance(model, LikelihoodModel)
    np.testing.assert_array_equal(model.endog, counts)
    np.testing.assert_array_equal(model.exog, exog)


def test_every_kind_of_missing_count(counts):
    nullable = counts.astype("Int64").mask(counts == 2)
    for endog in (nullable, nullable.astype(object), np.ma.masked_equal(counts.to_numpy(), 2)):
        np.testing.assert_array_equal(np.isnan(PLN(endog).endog), counts == 2)
    with pytest.raises(ValueError, match="count is missing"):
        PLN(nullable, missing="raise")


def test_names(counts, exog):
    assert list(PLN(counts.a).fit().params.index) == ["a:Intercept", "var(a)"]
    unnamed = PLN(counts.to_numpy()[:, :2], exog.to_numpy()).fit()
    assert list(unnamed.params.index[[0, 1, 2, 3, 6, 7]]) == [
        "y1:x1",
        "y1:x2",
        "y1:const",
        "y2:x1",
        "var(y1)",
        "cov(y1,y2)",
    ]


def test_pandas_is_matched_by_label(data, counts, exog):
    offset = np.log(counts + 1.5)
    model = PLN(
        counts, exog.iloc[::-1], offset=offset.iloc[::-1, ::-1], exposure=data.effort.iloc[::-1]
    )
    np.testing.assert_array_equal(model.exog, exog)
    np.testing.assert_array_equal(model.offset, offset)
    np.testing.assert_array_equal(model.exposure[:, 2], data.effort)


def test_offset_and_exposure_agree(data, counts):
    one, other = (
        PLN(counts, exposure=data.effort).fit(),
        PLN(counts, offset=np.log(data.effort)).fit(),
    )
    np.testing.assert_array_equal(one.params, other.params)
    doubled = PLN(counts, exposure=2 * data.effort).fit()
    np.testing.assert_allclose(doubled.coef, one.coef - np.log(2), atol=1e-6)


def test_the_model_keeps_its_own_copy(counts, exog):
    values, design, offset = counts.to_numpy(float).copy(), exog.to_numpy().copy(), np.zeros(90)
    model = PLN(values, design, offset=offset)
    values[:], design[:], offset[:] = 7, 7, 7
    np.testing.assert_array_equal(model.endog, counts)
    np.testing.assert_array_equal(model.exog, exog)
    assert not model.offset.any()


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (-1, "negative"),
        (np.inf, "infinite"),
        (2.5, "not an integer.*exposure"),
        (1e13, "above"),
        ("many", "'many'"),
    ],
)
def test_a_bad_count_is_named(counts, value, message):
    counts = counts.astype(object)
    counts.loc["s7", "b"] = value
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        PLN(counts)
    assert "'b'" in str(caught.value)
    assert "'s7'" in str(caught.value)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda y, x: PLN(y.assign(b=0), x), "'b': never seen"),
        (lambda y, x: PLN(y.assign(b=y.b > 2), x), "'b'.*True and False"),
        (
            lambda y, x: PLN(y.assign(b=y.b.where(y.index == "s1") + 1), x),
            "'b': counted at too few",
        ),
        (lambda y, x: PLN(y.set_axis(["a", "b", "a"], axis=1), x), "Duplicate species.*'a'"),
        (
            lambda y, x: PLN(y, x.assign(feet=x.depth * 3.28 + 1)),
            "'feet' is a linear combination of 'depth', 'const'",
        ),
        (lambda y, x: PLN(y, x.assign(none=0)), "'none' is all zero"),
        (lambda y, x: PLN(y, x.assign(soil="clay")), "'soil'.*from_formula"),
        (lambda y, x: PLN(y, x.assign(noise=np.inf)), "'noise' in row 's0'"),
        (lambda y, x: PLN(y[:3] + 1, x[:3]), "Too few sites"),
        (lambda y, x: PLN(y.T, x), "transposed"),
        (lambda y, x: PLN(y.to_numpy().T, x.to_numpy()), "transposed"),
        (lambda y, x: PLN(y, x.to_numpy()[1:]), "89 rows.*90 sites"),
        (lambda y, x: PLN(y, x.rename(index={"s3": "S3"})), "lacks 's3'.*has 'S3'"),
        (
            lambda y, x: PLN(y, x, exposure=x.const.mask(x.index == "s4", 0)),
            "exposure is 0 in row 's4'",
        ),
        (lambda y, x: PLN(y, x, exposure=(y + 1).assign(c=-1)), "-1 for species 'c'"),
        (lambda y, x: PLN(y, x, offset=x.noise.mask(x.index == "s4", -np.inf)), "-inf in row 's4'"),
        (lambda y, x: PLN(y, x, offset=np.zeros((90, 2))), "2 columns.*3 species"),
        (lambda y, x: PLN(y, x, offset=np.zeros((3, 90))), "transposed"),
        (lambda y, x: PLN(y, x, offset="effort"), "needs a formula"),
        (lambda y, x: PLN(y, x, ofset=0), "ofset"),
        (lambda y, x: PLN(y, x, missing="none"), "'drop', 'raise'"),
        (lambda y, x: PLN(np.ones((4, 3, 2))), "shape"),
    ],
)
def test_bad_input_is_named(counts, exog, build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(counts, exog)


@pytest.mark.parametrize("offset", [np.linspace(500, 9000, 90), np.resize([3, 6, 12], 90)])
def test_an_unlogged_offset_gets_a_warning(counts, offset):
    with pytest.warns(ValueWarning, match="unlogged"):
        PLN(counts, offset=offset)
    assert PLN(counts, offset=np.log(offset)).nobs == 90


def test_rows_with_a_missing_covariate(data, counts, exog):
    exog.loc[["s2", "s5"], "depth"] = np.nan
    with pytest.warns(ValueWarning, match="Dropped 2 of 90 rows.*'depth'.*'s2', 's5'"):
        model = PLN(counts, exog, exposure=data.effort.to_numpy())
    np.testing.assert_array_equal(model.exposure[:, 0], data.effort.drop(["s2", "s5"]))
    with pytest.raises(ValueError, match=r"'depth'.*'s2'"):
        PLN(counts, exog, missing="raise")
