"""What a saved fit holds (see docs/prediction.md). A change needs a new format version."""

from __future__ import annotations

import os
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

from pln_cl import _archive
from pln_cl._inputs.recipe import FormulaDesign

if TYPE_CHECKING:
    from pln_cl._results.results import PLNResults

# Results that take passes over the data, and do not depend on the covariance type.
COSTLY = ("llf", "effective_dim", "mcse")


def save(results: PLNResults, path: str | os.PathLike[str]) -> None:
    model, dataset, fit = results.model, results.model._dataset, results._fit
    problem, options, covariance = model._prepared.whole, results._options, results._covariance
    contents = {
        "data": {
            "counts": model.endog,
            "exog": model.exog,
            "offset": dataset.offset,
            "exposure": dataset.exposure,
            "log_offset": dataset.log_offset,
            "species": model.species,
            "columns": dataset.exog.columns,
            "all_sites": dataset.all_sites,
            "kept": dataset.kept,
        },
        "blocks": {
            "order": model._prepared.coordinates.order,
            "blocks": problem.blocks,
            "weights": problem.weights,
        },
        "formula": model._design and _formula(model._design),
        "terms": [asdict(term) for term in model._terms],
        "method": results.method,
        "options": {
            name: getattr(options, name) for name in ("maxiter", "tol", "seed", "n_particles")
        },
        "fit": {
            "theta": fit.theta,
            "converged": fit.converged,
            "history": fit.history,
            # The optimiser's memory serves only mcse, which is saved itself.
            "extras": {k: v for k, v in fit.extras.items() if k not in ("secants", "recent")},
        },
        "errors": {
            name: getattr(results._errors, name) for name in ("cov_type", "groups", "n_tables")
        },
        "use_t": results.use_t,
        "covariance": {"own": covariance.own, "pairs": covariance.pairs},
        "params": results.params.to_numpy(),
        "llf": results.llf,
        "effective_dim": results.effective_dim,
        "mcse": results.mcse.to_numpy(),
    }
    _archive.write(path, contents)


def _formula(design: FormulaDesign) -> dict[str, Any]:
    """Return the formula and its variables. Functions of the user's own are not saved."""
    constants = {k: v for k, v in design.namespace.items() if _archive.can_store(v)}
    fields = ("formula", "variables", "offset_variables", "keywords")
    return {name: getattr(design, name) for name in fields} | {"namespace": constants}
