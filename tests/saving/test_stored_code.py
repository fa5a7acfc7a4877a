"""A saved fit runs only what its formula shows, and only in the calls that the docs list."""

import contextlib
import inspect
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
from helpers import cohort
from matplotlib import pyplot

import pln_cl
from pln_cl import PLN
from pln_cl._io import archive
from pln_cl._saving import schema

FIXTURES = Path(__file__).parents[1] / "saved"
MARK = "I(open('marker', 'w').close() or week)"
EVALUATING = {
    ("species_contrasts",),
    ("species_optima",),
    ("species_means",),
    ("community_means",),
    ("plot_counts",),
    ("plot_species",),
    ("predict", "exog"),
    ("get_prediction", "exog"),
}
NOT_FOR_A_LOADED_FIT = {"from_formula", "initialize", "load", "remove_data"}
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def evaluated(monkeypatch):
    """The code that has been evaluated. All of a formula's goes through this method."""
    codes, evaluate = [], patsy.EvalEnvironment.eval

    def spy(self, code, *args, **kwargs):
        codes.append(code)
        return evaluate(self, code, *args, **kwargs)

    monkeypatch.setattr(patsy.EvalEnvironment, "eval", spy)
    return codes


def tampered(place, value, name="format3_terms"):
    """Load a file in which the value at a place such as "data random 0 code" is changed."""
    contents = schema.migrate(*archive.read(FIXTURES / f"{name}.pln", schema.VERSION))
    *keys, last = (int(key) if key.isdigit() else key for key in place.split())
    part = contents
    for key in keys:
        part = part[key]
    part[last] = value(part[last]) if callable(value) else value
    archive.write("fit.pln", contents, schema.VERSION)
    return pln_cl.load("fit.pln")


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("data random 0 code", f"0 + {MARK}"),
        ("data random 1 code", f"1 + {MARK}"),
        ("data random 1 code", "1"),
        ("data random 1 code", [f"1 + {MARK}"]),
        ("data random 2 code", f"0 + {MARK}"),
        ("data random 2 code", f"0 + I(day) + {MARK}"),
        (
            "data random 2 code",
            f"0 + I(pd.to_datetime({MARK}, utc=True, format='ISO8601')"
            ".sub(pd.Timestamp(0, tz='UTC')) / pd.Timedelta(days=1))",
        ),
        ("data random 1 text", f"(1 + {MARK} | mouse)"),
        (
            "data random 1",
            lambda term: term | {"code": f"1 + {MARK}", "text": f"(1 + {MARK} | mouse)"},
        ),
        ("data random 0 kind", "temporal"),
        ("data random", lambda terms: [*terms, terms[1] | {"code": f"1 + {MARK}"}]),
        ("formula", None),
        ("formula formula", "y1:y3 ~ treated * week"),
        ("formula formula", ["y1:y3 ~ treated * week"]),
        ("formula formula", lambda text: f"{text} + ("),
        ("formula own_functions", ["temporal"]),
        ("formula own_functions", "spatial"),
        ("terms 1 factors", [MARK]),
    ],
)
def test_code_that_the_formula_does_not_show_is_refused(evaluated, place, value):
    with pytest.raises(ValueError, match="is damaged"):
        tampered(place, value).predict(cohort()[:4], random_effects=True)
    assert not evaluated
    assert not Path("marker").exists()


@pytest.mark.parametrize(
    ("place", "value"),
    [
        ("terms 1 name", MARK),
        ("terms 1 levels", [MARK]),
        ("data columns", lambda names: pd.Index([*names[:-1], MARK])),
        ("data random 1 columns", pd.Index(["Intercept", MARK])),
        ("data random 1 groups columns", [MARK]),
        ("formula keywords", {"offset": MARK, "exposure": MARK}),
        ("formula offset_variables", [MARK]),
        ("formula namespace", dict.fromkeys([MARK, "I", "pd", "week"], MARK)),
        ("formula variables", lambda variables: variables | {MARK: variables["week"]}),
        ("formula variables week", lambda week: week.map(lambda _: MARK)),
        ("formula formula", lambda text: text.replace("y1:y3", MARK)),
    ],
)
def test_other_stored_text_is_never_run(evaluated, place, value):
    results, new = tampered(place, value), cohort()[:4]
    for call in (
        lambda: results.predict(new, random_effects=True),
        lambda: results.get_prediction(new),
        lambda: results.species_contrasts("treated"),
    ):
        with warnings.catch_warnings(), contextlib.suppress(ValueError, TypeError):
            warnings.simplefilter("ignore")
            call()
    assert evaluated
    assert not any("marker" in code for code in evaluated)
    assert not Path("marker").exists()


def test_what_the_formula_shows_does_run():
    results = tampered("formula formula", lambda text: f"{text} + offset(0 * {MARK})", "format1")
    assert MARK in results.model.formula
    assert not Path("marker").exists()
    with pytest.raises(ValueError, match="week"):
        results.predict(pd.DataFrame({"depth": [10.0], "soil": ["loam"], "effort": [2.0]}))
    assert Path("marker").exists()


@pytest.fixture(scope="module")
def visits():
    data = cohort()
    when = pd.Timestamp("2024-01-01") + pd.to_timedelta(data.day.round(), "D")
    more = {"the cage": data.cage, "the date": when.dt.strftime("%Y-%m-%d"), "when": when}
    return data.assign(**more)


def assert_survives(results, new):
    results.save("fit.pln")
    np.testing.assert_allclose(
        pln_cl.load("fit.pln").predict(new, random_effects=True),
        results.predict(new, random_effects=True),
    )


@pytest.mark.parametrize(
    ("right", "options"),
    [
        ("z + (1|cage/mouse) - 1", {}),
        ("I(z**2) +\n (1+scale( week )||C(mouse))", {}),
        ('z + (1 | Q("the cage"))', {}),
        ("z", {"groups": "the cage"}),
        ("z + temporal(when | mouse)", {}),
        ('z + temporal(Q("the date"))', {}),
        ("z + spatial(east*2, when)", {}),
    ],
)
def test_every_kind_of_random_term_is_accepted(visits, right, options):
    assert_survives(PLN.from_formula(f"y1 ~ {right}", visits, **options).fit(), visits[:4])


def test_a_function_that_is_named_like_a_field_is_accepted(visits):
    def temporal(x):
        return x**2

    PLN.from_formula("y1 ~ temporal(z) + (1 | cage)", visits).fit().save("fit.pln")
    assert pln_cl.load("fit.pln").predict(visits[:4]).notna().all(axis=None)


def test_groups_that_are_given_as_values_are_accepted(visits):
    for model in (
        PLN(visits[["y1"]], groups=visits.cage),
        PLN.from_formula("y1 ~ z", visits, groups=visits.cage.to_numpy()),
    ):
        (results := model.fit()).save("fit.pln")
        assert pln_cl.load("fit.pln").params.equals(results.params)


def test_a_formula_that_select_terms_wrote_is_accepted(visits):
    formula = 'y1 ~ z * week + (1+week || mouse) + temporal(when | Q("the cage"))'
    best = pln_cl.select_terms(formula, visits, disp=False).best
    assert best.model.formula != formula
    assert_survives(best, visits[:4])


def with_settings(table, model):
    table.attrs = {"fold_change": 2, "share": 0.1, "alpha": 0.05, "adjust": None, "unit": None}
    table.attrs["pilot"] = model.exog.shape
    return table


def arguments_for(results, term):
    """Return a value for each argument that a method needs, or that would make it slow."""
    model = results.model
    counts = pd.DataFrame(model.endog, columns=model.species)
    return {
        "term": term,
        "term_name": term,
        "species": model.species[0],
        "r_matrix": np.eye(len(results.params))[1],
        "params": results.params,
        "traits": pd.DataFrame({"size": np.arange(len(model.species))}, model.species),
        "path": "again.pln",
        "restricted": PLN(counts, offset=model.offset, block_size=2).fit(),
        "n_resamples": 19,
        "fold_change": 2,
        "n": 2,
        "table": pd.DataFrame({2: 0.5}, model.species).pipe(with_settings, model),
    }


def use(owner, name, arguments, **given):
    if inspect.ismethod(found := getattr(owner, name)):
        for key, parameter in inspect.signature(found).parameters.items():
            if parameter.default is parameter.empty or key in ("term", "n_resamples"):
                given[key] = arguments[key]
        found = found(**given)
    str(found)
    pyplot.close("all")


def test_only_the_listed_calls_evaluate_the_formula(evaluated, data):
    evaluating, tried, done = set(), set(), set()
    for file, term, new in [
        ("format1", "soil", data[:4]),
        ("format2_groups", "x", None),
        ("format3_terms", "treated", cohort()[:4]),
        ("format4_shares", "z", cohort()[:4]),
        ("format8_nested", "z", None),
    ]:
        results = pln_cl.load(path := FIXTURES / f"{file}.pln")
        arguments = arguments_for(results, term)
        calls = [(name, {}) for name in dir(results)]
        calls += [(f"model.{name}", {}) for name in dir(results.model)]
        calls += [("predict", {"offset": 0}), ("predict", {"random_effects": True})]
        calls += [(x, {"exog": new}) for x in ("predict", "get_prediction") if new is not None]
        for label, given in calls:
            name = label.removeprefix("model.")
            if name.startswith("_") or name in NOT_FOR_A_LOADED_FIT:
                continue
            evaluated.clear()
            results = pln_cl.load(path)  # afresh, as a fit keeps what it has evaluated
            tried.add(call := (label, *given))
            with contextlib.suppress(ValueError, AttributeError, ImportError):
                use(results if name == label else results.model, name, arguments, **given)
                done.add(call)
            evaluating |= {call} if evaluated else set()
    assert evaluating == EVALUATING
    assert tried - done <= {("network",), ("plot_network",)}  # these need scikit-learn


def test_the_docs_list_those_calls():
    texts = [pln_cl.load.__doc__.partition("evaluate its right side")[2].partition("No others")[0]]
    page = Path(__file__).parents[2] / "docs/reference/prediction.md"
    if page.exists():  # an installed copy is tested without the docs
        table = page.read_text(encoding="utf-8").partition("| evaluates the formula |")[2]
        texts.append(table.partition("\n\n")[0])
    for text in texts:
        assert set(re.findall(r"`(\w+)`", text)) == {"Report", *(name for name, *_ in EVALUATING)}
