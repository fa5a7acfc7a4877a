"""Agreement with lme4, exact quadrature and PLNmodels on real tables.

The oaks table ships with the package, so its tests always run. Those on Barents repeat them.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIATES
from statsmodels.tools.sm_exceptions import ValueWarning

from pln_cl import PLN, datasets, select_terms

RIGHT = " ~ " + " + ".join(COVARIATES)
REFERENCE = Path(__file__).parent / "reference"
OAKS = pd.read_csv(REFERENCE / "oaks_lme4.csv")
FOUR_FUNGI = "f_OTU_3 + f_OTU_9 + f_OTU_12 + f_OTU_15 ~ orientation"


def assert_within(results, reference, n_errors):
    errors = np.fmin(results.bse.to_numpy(), reference.se.to_numpy())
    assert (
        np.abs((results.params.to_numpy() - reference.estimate.to_numpy()) / errors).max()
        < n_errors
    )


@pytest.mark.parametrize("taxon", OAKS.taxon.unique())
def test_oaks_against_lme4(taxon):
    reads = "bacterial_reads" if taxon.startswith("b_") else "fungal_reads"
    formula = f"{taxon} ~ orientation + scale(distTOground, ddof=1)"
    results = PLN.from_formula(formula, datasets.load_oaks(), exposure=reads).fit()
    reference = OAKS[OAKS.taxon == taxon]
    assert_within(results, reference, 0.05)
    # lme4's errors come from the observed information.
    observed = np.linalg.inv(results.model.information(results.params))
    np.testing.assert_allclose(np.sqrt(np.diag(observed))[:3], reference.se[:3], rtol=0.01)


def test_an_unbalanced_design_against_lmertest():
    reference = pd.read_csv(REFERENCE / "unbalanced_lmertest.csv")
    data = pd.read_csv(REFERENCE / "unbalanced.csv")
    fit = PLN.from_formula("a:c ~ treated + x + (1 | plot)", data, block_size=1).fit()
    found = fit.t_test((reference.species + ":" + reference.term).tolist())
    np.testing.assert_allclose(found.df_denom, reference.df_at_ml, rtol=1e-3)
    # lmerTest's default is at REML's larger variance between groups, with up to 31% more df.
    pvalues = fit.species_tests()["pvalue"][
        list(zip(reference.term, reference.species, strict=True))
    ]
    np.testing.assert_allclose(pvalues, reference.pvalue, rtol=0.1)
    np.testing.assert_allclose(found.sd, reference.se, rtol=0.03)


def fungi_model(formula=FOUR_FUNGI, oaks=None, **options):
    oaks = datasets.load_oaks() if oaks is None else oaks
    return PLN.from_formula(formula, oaks, exposure="fungal_reads", **options)


def test_oaks_pairwise_against_quadrature():
    reference = pd.read_csv(REFERENCE / "oaks_pairwise.csv", index_col=0)
    results = fungi_model(block_size=2).fit(cov_type="sandwich")
    assert_within(results, reference[:-2], 0.05)
    np.testing.assert_allclose(results.bse, reference.se[:-2], rtol=0.02)
    assert results.llf == pytest.approx(reference.estimate["llf"], abs=0.2)
    assert results.effective_dim == pytest.approx(reference.estimate["effective_dim"], abs=0.5)


def test_oaks_variational_against_pyplnmodels():
    reference = pd.read_csv(REFERENCE / "oaks_pyplnmodels.csv")
    assert_within(fungi_model().fit(method="vem"), reference.assign(se=np.nan), 0.05)


def test_oaks_does_not_depend_on_seed_units_or_order():
    oaks, right = datasets.load_oaks(), " ~ orientation + distTOground"
    results = fungi_model("f_OTU_1:f_OTU_20" + right).fit()
    slopes = results.coef_table(intercept=False)
    other_seed = results.model.fit(seed=1).coef_table(intercept=False)
    assert ((other_seed.coef - slopes.coef) / slopes.se).abs().max() < 0.1
    changed = oaks.iloc[:, ::-1].assign(distTOground=1e7 + 1e3 * oaks.distTOground)
    other = fungi_model("f_OTU_20:f_OTU_1" + right, changed).fit().coef_table(intercept=False)
    assert (other.stat - slopes.stat).abs().max() < 0.02


def test_oaks_full_likelihood_is_above_its_variational_bound():
    model = fungi_model("f_OTU_1:f_OTU_12 ~ orientation", block_size="full")
    full, bound = model.fit(disp=False), model.fit(method="vem")
    assert full.converged
    assert full.llf > model.loglike(bound.params) > bound.llf


def test_oaks_selection_keeps_the_tree_and_drops_noise():
    oaks = datasets.load_oaks().copy().assign(noise=np.random.default_rng(0).normal(size=116))
    formula = "f_OTU_1:f_OTU_3 ~ tree + noise"
    assert select_terms(formula, oaks, exposure="fungal_reads").table.terms[0] == ("tree",)


def test_barents_against_lme4(barents, external):
    for species, reference in pd.read_csv(external("barents_lme4.csv")).groupby("species"):
        results = PLN.from_formula(species + RIGHT, barents).fit(cov_type="sandwich")
        assert_within(results, reference, 0.05)


def test_barents_pairwise_against_quadrature(barents, external):
    reference = pd.read_csv(external("barents5_pairwise.csv"), index_col="parameter")
    model = PLN.from_formula("Ga_mo + Se_me + Me_ae + Ma_vi + An_mi" + RIGHT, barents, block_size=2)
    results = model.fit(cov_type="sandwich")
    assert list(results.params.index) == list(reference.index)
    assert_within(results, reference, 0.05)
    np.testing.assert_allclose(results.bse, reference.se, rtol=0.02)
    assert results.llf == pytest.approx(-7097.571, abs=0.2)
    assert results.effective_dim == pytest.approx(121.29, abs=0.5)


@pytest.mark.filterwarnings("ignore:The jackknife's refits without the rows 50 ")
def test_barents_variational_against_plnmodels(barents, external):
    reference = pd.read_csv(external("barents_plnmodels.csv"), index_col="parameter").iloc[:150]
    results = PLN.from_formula("Re_hi:Tr_spp" + RIGHT, barents).fit(method="vem", disp=False)
    assert results.converged
    assert results.llf > -4286.1 - 0.5
    distance = (results.params[reference.index] - reference.estimate) / reference.se_sandwich
    assert distance.abs().median() < 0.05
    for kind in ("variational", "sandwich", "jackknife"):
        ratio = results.get_robustcov_results(kind).bse[reference.index] / reference[f"se_{kind}"]
        assert (ratio - 1).abs().median() < 0.03


def test_barents_does_not_depend_on_seed_units_or_order(barents):
    results = PLN.from_formula("Re_hi:Tr_spp" + RIGHT, barents).fit()
    slopes = results.coef_table(intercept=False)
    assert results.converged
    assert np.linalg.eigvalsh(results.sigma)[0] > 0
    other_seed = results.model.fit(seed=1).coef_table(intercept=False)
    assert ((other_seed.coef - slopes.coef) / slopes.se).abs().max() < 0.1
    changed = barents.iloc[:, ::-1].assign(Depth=1e7 + 1e3 * barents.Depth)
    formula = "Tr_spp:Re_hi ~ " + " + ".join(COVARIATES[::-1])
    other = PLN.from_formula(formula, changed).fit().coef_table(intercept=False)
    assert (other.stat - slopes.stat).abs().max() < 0.02


def test_barents_full_likelihood(barents):
    formula = "Re_hi:Tr_spp" + RIGHT
    with pytest.warns(ValueWarning, match="Blocks of 30 species overfit 'An_lu'"):
        full = PLN.from_formula(formula, barents, block_size="full").fit(disp=False)
    composite = PLN.from_formula(formula, barents).fit()
    assert full.converged
    assert full.llf > -4286.1  # no likelihood is below its variational bound
    assert 0.85 < (full.coef_table().se / composite.coef_table().se).median() < 1.1


def test_barents_selection_follows_the_paper(barents):
    terms = select_terms("Re_hi:Tr_spp" + RIGHT, barents, disp=False).table.terms
    best = terms.groupby(terms.map(len)).first()
    assert terms[0] == tuple(COVARIATES)
    assert (best[1], best[2]) == (("Latitude",), ("Latitude", "Depth"))


def test_mollusk_converges_under_separation(external):
    mollusk = pd.read_csv(external("mollusk.csv"))
    model = PLN.from_formula("Bit:Vea ~ season + method", mollusk, exposure="duration")
    results = model.fit(disp=False)
    assert results.converged
    present = mollusk.loc[:, "Bit":].groupby(mollusk.season).sum() > 0
    assert {name.split(":")[0] for name in results.separated} == set(
        present.columns[~present.all()]
    )
    assert results.wald_test_terms().table.pvalue.notna().all()
    assert "nan" not in results.summary().as_text()


def test_all_oaks_taxa_converge():
    oaks = datasets.load_oaks()
    counts = oaks.loc[:, "b_OTU_1045":]
    depth = np.where(
        counts.columns.str.startswith("b_"), oaks[["bacterial_reads"]], oaks[["fungal_reads"]]
    )
    results = PLN.from_formula("counts ~ tree", oaks, exposure=depth).fit(disp=False)
    assert results.converged
    absent = (counts.groupby(oaks.tree).sum() == 0).any()
    assert {name.split(":")[0] for name in results.separated} == set(counts.columns[absent])
    mildew = results.coef_table().loc["E_alphitoides"]
    assert mildew.upper["tree[T.resistant]"] < 0 < mildew.lower["tree[T.susceptible]"]
    lines = results.summary().as_text().splitlines()
    assert len(lines) < 170
    assert max(map(len, lines)) <= 100
