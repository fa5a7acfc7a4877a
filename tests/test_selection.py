import numpy as np
import pandas as pd
import pytest
from statsmodels.tools.sm_exceptions import ConvergenceWarning, ValueWarning

from pln_cl import PLN, select_terms
from pln_cl._methods import importance
from pln_cl.exceptions import SmallSampleWarning


def test_all_subsets_keep_main_effects(data):
    found = select_terms("a:c ~ depth * soil + offset(np.log(effort))", data, block_size=2)
    assert set(found.table.terms) == {
        (),
        ("depth",),
        ("soil",),
        ("soil", "depth"),
        ("soil", "depth", "depth:soil"),
    }
    assert found.table.cl_bic.is_monotonic_decreasing
    assert found.best.model.formula == "a:c ~ depth + offset(np.log(effort))"
    alone = PLN.from_formula(found.best.model.formula, data, block_size=2).fit()
    assert found.table.cl_bic[0] == found.best.cl_bic == pytest.approx(alone.cl_bic, abs=0.05)
    np.testing.assert_allclose(
        found.best.predict(data[["depth", "effort"]]), alone.fittedvalues, rtol=0.01
    )
    figure = found.plot()
    assert [len(ax.collections[0].get_offsets()) for ax in figure.axes] == [5, 5, 5]


def test_stepwise_ends_where_no_step_is_better(data):
    extra = {f"x{j}": x for j, x in enumerate(np.random.default_rng(0).normal(size=(6, 90)))}
    found = select_terms(
        "a:b ~ depth + " + " + ".join(extra), data.assign(**extra), exposure="effort"
    )
    bic = dict(zip(map(frozenset, found.table.terms), found.table.cl_bic, strict=True))
    best = frozenset(found.table.terms[0])
    assert found.search == "stepwise"
    assert "depth" in best
    assert all(bic[best ^ {term}] < bic[best] for term in ["depth", *extra])
    assert len(bic) <= 1 + 7 * (len(best) + 1)


def test_keep_and_aic(data):
    table = select_terms("a:b ~ depth + noise", data, keep=["noise"], criterion="aic").table
    assert list(table.terms) == [("depth", "noise"), ("noise",)]
    np.testing.assert_allclose(table.cl_aic, table.llf - table.effective_dim)


def test_every_model_has_the_same_rows(data):
    data.loc["s3", "noise"] = np.nan
    with pytest.warns(ValueWarning, match="Dropped 1"):
        found = select_terms("a:b ~ depth + noise", data)
    assert (found.table.terms[0], found.best.nobs) == (("depth",), 89)


def test_a_failure_is_marked_and_the_rest_go_on(data, monkeypatch):
    def fail_on_the_largest(problem, *args, fit=importance.fit_isem):
        if problem.design.shape[1] == 3:
            raise np.linalg.LinAlgError("singular")
        return fit(problem, *args)

    monkeypatch.setattr(importance, "fit_isem", fail_on_the_largest)
    with pytest.warns(ConvergenceWarning, match=r"'depth \+ noise'"):
        table = select_terms("a:b ~ depth + noise", data).table
    assert table.converged.tolist() == [True, True, True, False]
    assert "singular" in table.error.iloc[-1]


def test_criteria_that_only_count_warn_with_few_sites():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 2)), columns=["u", "v"])
    data[["a", "b", "c"]] = rng.poisson(rng.lognormal(2, 0.5, (20, 3)))
    with pytest.warns(SmallSampleWarning, match="useless terms.*block_size=2"):
        select_terms("a:c ~ u + v", data, disp=False)
