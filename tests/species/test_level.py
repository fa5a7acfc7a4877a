"""A quick guard on the level of the tests. studies/ measures it precisely."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pln_cl import PLN, datasets

N_SHUFFLES = 60


@pytest.fixture(scope="module")
def nulls():
    """Fits of ten common oak fungi on 60 leaves, with the orientation shuffled.

    They have missing counts and a nuisance covariate, behind whose absence faults can hide.
    """
    oaks, rng = datasets.load_oaks(), np.random.default_rng(0)
    common = (oaks.loc[:, "f_OTU_1":] > 0).mean().loc[lambda share: share > 0.6].index
    fits = []
    for _ in range(N_SHUFFLES):
        leaves = oaks.iloc[rng.permutation(len(oaks))[:60]]
        counts = leaves[rng.choice(common, 10, replace=False)]
        exog = pd.DataFrame({"const": 1, "x": rng.permutation(leaves.orientation == "SW")})
        exog["z"], counts = rng.normal(size=60), counts.mask(rng.random(counts.shape) < 0.05)
        fits.append(PLN(counts, exog.set_axis(leaves.index), exposure=leaves.fungal_reads).fit())
    return fits


def test_slopes_are_standard_normal_under_the_null(nulls):
    pvalues = np.concatenate([fit.coef_table().pvalue.xs("x", level="term") for fit in nulls])
    # The mean of 600 chi-squares, somewhat correlated, has a standard error near 0.07. So this
    # notices standard errors that are 12% off.
    assert stats.chi2.isf(pvalues, 1).mean() == pytest.approx(1, abs=0.21)
    assert 0.02 < (pvalues < 0.05).mean() < 0.08


def test_the_joint_test_is_uniform_under_the_null(nulls):
    pvalues = [fit.wald_test_terms().table.pvalue["x"] for fit in nulls]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01
