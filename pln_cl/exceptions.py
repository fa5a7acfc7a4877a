"""The package's warnings, with a class for each kind.

To silence one kind, write ``warnings.simplefilter("ignore", pln_cl.exceptions.LeftOutWarning)``.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

import numpy as np
from statsmodels.tools import sm_exceptions as _sm


class PLNWarning(_sm.ModelWarning):
    """Any warning of this package.

    Attributes
    ----------
    kind : str
        A few words for its class.
    gravity : {"note", "caution", "serious"}
        A note says what was done, so that you can check that you meant it. A caution says that
        some results may mislead. After a serious warning, do not use the results concerned.
    subjects : tuple
        All the species, rows, columns or terms that it is about, though its text may name few.
    """

    kind: ClassVar[str] = "warning"
    gravity: ClassVar[str] = "caution"

    def __init__(self, message: str, subjects: Iterable[Any] = ()) -> None:
        super().__init__(message)
        self.subjects = tuple(x.item() if isinstance(x, np.generic) else x for x in subjects)


class LeftOutWarning(PLNWarning, _sm.ValueWarning):
    """Some rows, species, comparisons or starting values were left out."""

    kind, gravity = "left out", "note"


class SlowWarning(PLNWarning, _sm.ValueWarning):
    """The work will take long, or a quicker way was taken."""

    kind, gravity = "time", "note"


class ReadingWarning(PLNWarning, _sm.ValueWarning):
    """A file may not have been read as you meant."""

    kind = "reading the files"


class TaxonomyWarning(PLNWarning, _sm.ValueWarning):
    """Lineages are missing, unusual or nested."""

    kind = "taxonomy"


class CountsWarning(PLNWarning, _sm.ValueWarning):
    """Some values do not look like species' counts."""

    kind = "counts"


class SharesWarning(CountsWarning):
    """Counts were made from shares, with the totals that were given."""

    kind, gravity = "counts from shares", "note"


class BlanksWarning(CountsWarning):
    """Blank counts are taken as missing, but may be zeros."""


class ExposureWarning(PLNWarning, _sm.ValueWarning):
    """The effort or depth seems to be missing or wrong."""

    kind = "effort and depth"


class CompositionWarning(PLNWarning, _sm.ValueWarning):
    """Reads are shares of a total, and that may mislead here."""

    kind = "shares of a total"


class FormulaWarning(PLNWarning, _sm.ValueWarning):
    """The formula or its covariates may not mean what they seem to."""

    kind = "formula"


class DesignWarning(PLNWarning, _sm.ValueWarning):
    """The design has empty cells or nested factors, so some comparisons cannot be made."""

    kind, gravity = "empty cells", "note"


class InterpretationWarning(PLNWarning, _sm.ValueWarning):
    """A result answers another question than it seems to, as for a term within an interaction."""

    kind = "what was tested"


class PartialTestWarning(InterpretationWarning):
    """A term's test leaves out part of the evidence, which another test counts."""


class SmallSampleWarning(PLNWarning, _sm.ValueWarning):
    """There are too few sites, groups or presences for this method."""

    kind = "too few data"


class CovarianceWarning(PLNWarning, _sm.ValueWarning):
    """The ``cov_type`` does not suit the data, or does not serve this result."""

    kind = "standard errors"


class UnequalSpreadWarning(PLNWarning, _sm.ValueWarning):
    """Some sites vary more than others, so p-values are too small."""

    kind, gravity = "unequal spread", "serious"


class RandomTermsWarning(PLNWarning, _sm.ValueWarning):
    """The random terms do not suit the design, so p-values are too small."""

    kind, gravity = "random terms", "serious"


class PredictionWarning(PLNWarning, _sm.ValueWarning):
    """Some predictions are missing, or should not be quoted."""

    kind = "predictions"


class FontWarning(PLNWarning):
    """The figures' font lacks some letters."""

    kind = "figures"


class OutdatedWarning(PLNWarning, _sm.ValueWarning):
    """A saved fit comes from a method that has since been corrected."""

    kind, gravity = "an outdated fit", "serious"


class SeparationWarning(PLNWarning, _sm.PerfectSeparationWarning, _sm.ValueWarning):
    """Some numbers mean nothing, because a species is absent from part of the design."""

    kind = "separation"


class NotConvergedWarning(PLNWarning, _sm.ConvergenceWarning):
    """A fit did not converge."""

    kind, gravity = "convergence", "serious"
