"""What the tests return: statsmodels' classes, extended to name the statistic and its reference."""

from __future__ import annotations

import html
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults, MultiCompResult, WaldTestResults

from pln_cl._formula.quoting import plain_name
from pln_cl._inference.joint.many_constraints import JointTest

TERM_COLUMNS = "statistic", "pvalue", "df_constraint", "df_denom", "test", "reference"
_MOST_SHOWN = 5
_TO_CONTRASTS = (
    "These are Wald tests. species_contrasts({!r}, pairwise=True) finds more, and also tests a "
    "species that is absent from a level."
)


class JointTestResults(ContrastResults):
    """The outcome of a joint test.

    Attributes
    ----------
    statistic, pvalue : float
    test : str
        The statistic's name.
    reference : str
        The distribution that gives the p-value.
    df_num, df_denom : float
        The number of constraints, and F's denominator degrees of freedom. As in statsmodels,
        ``df_denom`` is the number of constraints if the distribution is not F.
    """

    def __init__(self, outcome: JointTest, use_f: bool = True) -> None:
        super().__init__()
        self.test, self.reference = outcome.name, outcome.reference
        self.distribution, self.statistic = outcome.distribution, outcome.statistic
        self.pvalue, self.df_num = np.float64(outcome.pvalue), outcome.df_num
        self.df_denom = outcome.df_denom if outcome.distribution == "F" else outcome.df_num
        if outcome.distribution == "F" and not use_f:
            self.test, self.statistic = "Wald", outcome.wald
            self.distribution, self.reference = "scaled F", f"scaled {outcome.reference}"
        else:
            is_f = self.distribution == "F"
            self.fvalue = outcome.statistic if is_f else outcome.wald / self.df_num

    def summary(self, *args: object, **kwargs: object) -> str:
        """Return one line that names the statistic and its reference distribution."""
        return (
            f"<{self.test} test: statistic={self.statistic:.4g}, p-value={self.pvalue:.4g}, "
            f"constraints={self.df_num}, reference={self.reference}>"
        )


class TermTestResults(WaldTestResults):
    """A joint test of each term.

    Attributes
    ----------
    table : DataFrame
        ``statistic``, ``pvalue``, ``df_constraint``, ``df_denom``, and the names of the ``test``
        and its ``reference`` distribution.
    """

    def __init__(self, outcomes: dict[str, JointTest]) -> None:
        rows = [
            (t.statistic, t.pvalue, t.df_num, t.df_denom, t.name, t.reference)
            for t in outcomes.values()
        ]
        table = pd.DataFrame(rows, pd.Index(list(outcomes), name="term"), list(TERM_COLUMNS))
        kinds = " or ".join(sorted({outcome.distribution for outcome in outcomes.values()}))
        super().__init__(None, kinds, None, table=table)

    def summary_frame(self) -> pd.DataFrame:
        """Return the table."""
        return self.table

    def __str__(self) -> str:
        return self.table.drop(columns="df_denom").to_string(float_format="{:.4g}".format)


class PairwiseResults(MultiCompResult):
    """Wald tests of each pair of a factor's levels, in ``result_frame``."""

    def __repr__(self) -> str:
        return f"{self.result_frame}\n{_TO_CONTRASTS.format(plain_name(self.term))}"

    def _repr_html_(self) -> str:
        advice = html.escape(_TO_CONTRASTS.format(plain_name(self.term)))
        return f"{self.result_frame.to_html(max_rows=60)}<p>{advice}</p>"


class RatioTestResults(NamedTuple):
    """An adjusted composite likelihood ratio, with its chi-square p-value and ``df_diff``."""

    statistic: float
    pvalue: float
    df_diff: float


@dataclass(frozen=True, eq=False, repr=False)
class BootstrapResults:
    """A test of one term by resampling.

    Attributes
    ----------
    statistic : float
        The sum of the species' likelihood ratio statistics.
    pvalue : float
        At least ``1 / (n_resamples + 1)``.
    table : DataFrame
        By species: ``statistic``, ``pvalue`` and ``pvalue_adj``. That is adjusted, by the step-down
        method, for the chance of even one false discovery (the family-wise error rate).
    """

    term: str
    statistic: float
    pvalue: float
    table: pd.DataFrame
    n_resamples: int

    def __repr__(self) -> str:
        return (
            f"Bootstrap test of {self.term!r}: sum of LR={self.statistic:.4g}, p-value="
            f"{self.pvalue:.4g}, reference={self.n_resamples} tables simulated without the term\n"
            + self.table.to_string(float_format="{:.4g}".format)
        )


@dataclass(frozen=True, eq=False, repr=False)
class PermutationResults:
    """A test of one term by permutation.

    Attributes
    ----------
    statistic : float
        The strength of the pattern over all species, allowing for their correlations. If the term
        has no effect, it is about the term's number of columns.
    pvalue : float
        For "does the term affect any species?". It combines ``statistic`` with the strongest
        single species' statistic, and is at least ``1 / (n_resamples + 1)``.
    table : DataFrame
        By species: the score ``statistic``, ``pvalue`` and ``pvalue_adj``. That is adjusted, by the
        step-down method, for the chance of even one false discovery (the family-wise error rate).
    scheme : str
        What was shuffled, such as "sites" or "whole groups".
    """

    term: str
    statistic: float
    pvalue: float
    table: pd.DataFrame
    n_resamples: int
    scheme: str

    def __repr__(self) -> str:
        leading = self.table.nlargest(_MOST_SHOWN, "statistic")
        return (
            f"Permutation test of {self.term!r}: p-value={self.pvalue:.4g}, from "
            f"{self.n_resamples} permutations of {self.scheme}\n"
            f"The leading {len(leading)} of {len(self.table)} species:\n"
            + leading.to_string(float_format="{:.4g}".format)
        )
