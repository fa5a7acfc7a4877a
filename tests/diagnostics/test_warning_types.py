"""Each warning has a class, and carries what it is about."""

import ast
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from helpers import FORMULA
from statsmodels.tools import sm_exceptions as sm

import pln_cl
from pln_cl import PLN, exceptions

KINDS = {name: cls for name, cls in vars(exceptions).items() if name.endswith("Warning")}
ROOT = Path(pln_cl.__file__).parent


def nodes():
    for path in sorted(ROOT.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield path.relative_to(ROOT), node


def name_of(node):
    return getattr(node, "id", None) or getattr(node, "attr", None)


def test_every_call_of_warn_passes_one_of_the_classes():
    untyped = [
        f"{path}:{node.lineno}"
        for path, node in nodes()
        if isinstance(node, ast.Call) and name_of(node.func) == "warn"
        if path.name != "messages.py" and not KINDS.keys() & map(name_of, node.args[1:2])
    ]
    assert untyped == []


def test_every_class_is_used():
    used = {name_of(node) for path, node in nodes() if path.name != "exceptions.py"}
    assert KINDS.keys() - used <= {"PLNWarning"}


def test_filtering_one_kind_leaves_the_others(data):
    data.loc["s0", "depth"] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        PLN.from_formula("a:e ~ depth**2", data)
        kinds = {x.category for x in caught}
        assert kinds == {exceptions.LeftOutWarning, exceptions.FormulaWarning}
        caught.clear()
        warnings.simplefilter("ignore", exceptions.LeftOutWarning)
        PLN.from_formula("a:e ~ depth**2", data)
    assert [(x.category, x.message.subjects) for x in caught] == [
        (exceptions.FormulaWarning, ("depth",))
    ]


def test_the_subjects_hold_the_labels_that_the_text_only_counts(data):
    data.loc[data.index[:20], "depth"] = np.nan
    with pytest.warns(exceptions.LeftOutWarning, match="and 14 more") as caught:
        PLN.from_formula(FORMULA, data)
    assert caught[0].message.subjects == tuple(data.index[:20])


def test_a_joint_fit_that_fails_is_about_every_species(data):
    with pytest.warns(exceptions.NotConvergedWarning) as caught:
        PLN.from_formula(FORMULA, data).fit(maxiter=1)
    assert caught[0].message.subjects == tuple("abcde")


@pytest.mark.parametrize("kind", KINDS.values())
def test_a_warning_pickles_with_plain_subjects(kind):
    copy = pickle.loads(pickle.dumps(kind("Text.", [np.str_("a"), np.int64(3)])))
    assert (type(copy), str(copy), copy.subjects) == (kind, "Text.", ("a", 3))
    assert list(map(type, copy.subjects)) == [str, int]


@pytest.mark.parametrize("name", KINDS)
def test_filters_on_the_earlier_classes_still_apply(name):
    earlier = {
        "PLNWarning": [sm.ModelWarning],
        "FontWarning": [UserWarning],
        "NotConvergedWarning": [sm.ConvergenceWarning],
        "SeparationWarning": [sm.PerfectSeparationWarning, sm.ValueWarning],
    }
    for base in [exceptions.PLNWarning, *earlier.get(name, [sm.ValueWarning])]:
        assert issubclass(KINDS[name], base)


@pytest.mark.parametrize("name", ["params", "coef"])
def test_separation_is_said_where_its_numbers_are_read(separated, fitted, name):
    with pytest.warns(exceptions.SeparationWarning) as caught:
        getattr(separated, name)
    assert [(x.filename, list(x.message.subjects)) for x in caught] == [
        (__file__, separated.separated)
    ]
    getattr(fitted, name)


@pytest.mark.filterwarnings("error::pln_cl.exceptions.PLNWarning")
def test_sound_or_marked_results_do_not_warn_of_separation(separated, data, tmp_path):
    for name in ("summary", "coef_table", "conf_int", "species_tests", "predict", "plot_coef"):
        getattr(separated, name)()
    for name in ("get_prediction", "wald_test_terms", "variance_partition", "ordination"):
        getattr(separated, name)()
    assert separated.tvalues.isna().equals(separated.bse.isna())
    separated.save(tmp_path / "fit")
    assert repr(pln_cl.load(tmp_path / "fit")) == repr(pickle.loads(pickle.dumps(separated)))
    data.loc[data.soil == "sand", "c"] = 0
    assert pln_cl.select_terms("b:c ~ soil", data).best.separated
