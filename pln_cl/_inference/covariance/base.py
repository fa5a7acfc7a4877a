"""What a covariance type must say, and what it may."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

import numpy as np
from scipy import sparse

from pln_cl._estimation.prepared import Prepared
from pln_cl._estimation.problem import Problem
from pln_cl._estimation.solution import Options, Solution
from pln_cl._inference.covariance.bell_mccaffrey import Clusters
from pln_cl._inference.covariance.loadings import Loadings
from pln_cl._utils.typing import Array
from pln_cl.exceptions import CovarianceWarning


class Source(Protocol):
    """Anything that gives the covariance of linear contrasts of theta."""

    def cov(self, contrasts: sparse.csr_array) -> Array: ...

    def variances(self, contrasts: sparse.csr_array) -> Array: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class CovarianceType(ABC):
    """A ``cov_type``, with the settings that the user gave it.

    Attributes
    ----------
    small_sample : bool
        Whether it allows for few sites, and so is referred to t. If not, large joint tests warn,
        and offer the ``remedy``.
    from_model : bool
        Whether it is expected under the model, and so is uncertain only through Sigma.
    """

    name: ClassVar[str]
    takes: ClassVar[tuple[str, ...]] = ()  # which of ``groups`` and ``n_tables`` it uses
    small_sample: ClassVar[bool] = False
    from_model: ClassVar[bool] = False
    remedy: ClassVar[str] = "Use cov_type='model'"
    caveat: ClassVar[str] = ""  # a note for the summary

    groups: Array | None = None  # (n,): a code from 0 for each site
    n_tables: int | None = None
    n_jobs: int | None = None

    @abstractmethod
    def source(self, problem: Problem, solution: Solution, options: Options) -> Source:
        """Compute the covariance of a fit of all species together. This is the costly step."""

    def loadings(self, problem: Problem) -> Callable[..., Loadings]:
        """Return the function that gives the Loadings of species that were fitted alone."""
        raise NotImplementedError

    def units(self, n_sites: int) -> Array | None:
        """Return each site's independent unit, if tests must rest on those and not on the model."""
        return self.groups

    def doubts(
        self, prepared: Prepared, columns: Sequence[str], species: Sequence[Any]
    ) -> list[CovarianceWarning]:
        """Return a warning for each way in which it fails on this table; raise if it must."""
        return []

    def error_factors(self, problem: Problem, theta: Array) -> Array:
        """(D,): a small-sample factor on each standard error."""
        return np.ones(len(theta))

    def species_df(self, problem: Problem) -> Array:
        """(p,): each species' degrees of freedom."""
        return np.maximum(problem.seen.sum(axis=1) - problem.n_free, 1)

    def clusters(self, problem: Problem) -> Clusters | None:
        """Return what limits the degrees of freedom of a contrast, if anything does."""
        units = self.units(problem.n_sites)
        return None if units is None else Clusters(units, problem.design, np.ones(len(units), bool))
