"""Turn a Fit into the schema's contents, and back. Keys are fields where they can be."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import pandas as pd

from pln_cl._estimation.solution import Options, Solution
from pln_cl._formula.aliasing import Aliasing
from pln_cl._formula.design import Term
from pln_cl._formula.fitted_design import FittedDesign
from pln_cl._formula.grid import Factor, Product, ReferenceGrid, Variable
from pln_cl._inference.covariance.alone import MixedCovariance
from pln_cl._inference.species.pooling import VariancePrior
from pln_cl._inference.species.working_model import Freedom
from pln_cl._inputs.composition import Composition
from pln_cl._inputs.dataset import Dataset
from pln_cl._inputs.groups import SiteGroups
from pln_cl._inputs.random_terms import NamedTerm
from pln_cl._io.archive import can_store
from pln_cl._methods import METHODS
from pln_cl._records import Fit, Specification
from pln_cl._saving import schema
from pln_cl._saving.agreement import check_code
from pln_cl._saving.format2 import released_freedom
from pln_cl._utils.threads import default_threads


def to_saved(fit: Fit) -> schema.Contents:
    spec, options, solution, cov_type = fit.spec, fit.options, fit.solution, fit.cov_type
    dataset, problem = spec.dataset, spec.prepared.whole
    extras = {k: v for k, v in solution.extras.items() if k not in fit.method.unsaved_extras}
    freedom = list(fit.covariance.freedom) if isinstance(fit.covariance, MixedCovariance) else None
    return {
        "data": {
            "counts": spec.counts,
            "exog": spec.exog,
            "offset": dataset.offset,
            "exposure": dataset.exposure,
            "log_offset": dataset.log_offset,
            "species": spec.species,
            "columns": spec.columns,
            "all_sites": dataset.all_sites,
            "kept": dataset.kept,
            "random": [_saved_term(term) for term in dataset.random],
            "ranges": spec.random.ranges,
            "composition": cast(Any, dataset.composition and vars(dataset.composition)),
            "origin": dataset.origin,
        },
        "blocks": {
            "order": spec.prepared.coordinates.order,
            "blocks": problem.blocks,
            "weights": problem.weights,
        },
        "formula": None if spec.formula is None else _saved_formula(spec.formula),
        "terms": [
            schema.Term(
                name=t.name, columns=t.columns, factors=t.factors, levels=t.levels, coding=t.coding
            )
            for t in spec.terms
        ],
        "method": fit.method.name,
        "options": {
            "maxiter": options.maxiter,
            "tol": options.tol,
            "seed": options.seed,
            "n_particles": options.n_particles,
        },
        "fit": {
            "theta": solution.theta,
            "converged": solution.converged,
            "history": solution.history,
            "extras": extras,
        },
        "errors": {
            "cov_type": cov_type.name,
            "groups": cov_type.groups,
            "n_tables": cov_type.n_tables,
        },
        "use_t": fit.use_t,
        "covariance": {
            "own": fit.covariance.marginal,
            "pairs": fit.covariance.pairs,
            "freedom": freedom,
        },
        "params": fit.params,
        "llf": fit.llf,
        "effective_dim": fit.effective_dim,
        "mcse": fit.mcse,
        "variance_prior": (
            {"df": prior.df, "variances": prior.variances}
            if (prior := fit.variance_prior)
            else None
        ),
    }


def _saved_term(term: NamedTerm) -> schema.RandomTerm:
    return {
        "text": term.text,
        "kind": term.kind,
        "code": term.code,
        "values": term.values.to_numpy(),
        "columns": term.values.columns,
        "groups": None if term.groups is None else _saved_groups(term.groups),
        "correlated": term.correlated,
        "is_exact": term.is_exact,
    }


def _term(saved: schema.RandomTerm, sites: pd.Index) -> NamedTerm:
    groups = saved["groups"]
    return NamedTerm(
        saved["text"],
        saved["kind"],
        saved["code"],
        pd.DataFrame(saved["values"], sites, saved["columns"]),
        None
        if groups is None
        else SiteGroups(groups["labels"], groups["codes"], groups["columns"]),
        saved["correlated"],
        saved["is_exact"],
    )


def _saved_groups(groups: SiteGroups) -> schema.Groups:
    return {"labels": groups.labels, "codes": groups.codes, "columns": groups.columns}


def _saved_formula(design: FittedDesign) -> schema.Formula:
    return {
        "formula": design.text,
        "variables": design.variables,
        "offset_variables": design.offset_variables,
        "keywords": design.keywords,
        "namespace": {name: value for name, value in design.namespace.items() if can_store(value)},
        "own_functions": design.own_functions,
        "grid": _saved_grid(grid) if (grid := design.known_grid()) else None,
        "aliasing": cast(Any, vars(design.aliasing)) if design.aliasing else None,
    }


def _saved_grid(grid: ReferenceGrid) -> schema.Grid:
    return {
        "variables": [
            [x.name, x.values, [*x.levels], x.reference] for x in grid.variables.values()
        ],
        "factors": [[f.name, f.inputs, f.kind, f.points, f.values, f.fitted] for f in grid.factors],
        "products": [
            [at.start, at.stop, [f.name for f, _ in own], [coding for _, coding in own]]
            for at, own in grid.products
        ],
    }


def _grid(saved: schema.Grid, aliasing: Aliasing) -> ReferenceGrid:
    factors = {name: Factor(name, *fields) for name, *fields in saved["factors"]}
    return ReferenceGrid(
        {x: Variable(x, values, tuple(levels), k) for x, values, levels, k in saved["variables"]},
        [
            Product(
                slice(start, stop), list(zip(map(factors.__getitem__, own), codings, strict=True))
            )
            for start, stop, own, codings in saved["products"]
        ],
        aliasing,
    )


def from_saved(saved: schema.Contents) -> Fit:
    check_code(saved)
    method, options, solution = METHODS[saved["method"]], saved["options"], saved["fit"]
    errors, covariance = saved["errors"], saved["covariance"]
    kind = {kind.name: kind for kind in method.cov_types}[errors["cov_type"]]
    fit = Fit.of(
        _specification(saved),
        method,
        Solution(solution["theta"], solution["converged"], solution["history"], solution["extras"]),
        Options(
            maxiter=options["maxiter"],
            tol=options["tol"],
            seed=options["seed"],
            n_particles=options["n_particles"],
            n_threads=default_threads(),
        ),
        kind(groups=errors["groups"], n_tables=errors["n_tables"]),
        {
            "params": saved["params"],
            "llf": saved["llf"],
            "mcse": saved["mcse"],
        },
    )
    if not len(fit.theta) == len(fit.params) == len(fit.mcse) == fit.spec.layout.size:
        raise ValueError("its estimates do not fit its data")
    fit.covariance.parts.update(marginal=covariance["own"], pairs=covariance["pairs"])
    if covariance["freedom"] is not None:
        fit.covariance.parts["freedom"] = Freedom(*covariance["freedom"])
    elif fit.spec.random:
        problem = fit.spec.prepared.reduced
        fit.covariance.parts["freedom"] = released_freedom(problem, fit.theta, fit.options)
    if prior := saved["variance_prior"]:
        if prior["variances"].shape != fit.spec.species.shape:
            raise ValueError("its prior does not fit its data")
        fit = replace(fit, variance_prior=VariancePrior(prior["df"], prior["variances"]))
    return replace(fit, use_t=saved["use_t"], known_dim=saved["effective_dim"])


def _specification(saved: schema.Contents) -> Specification:
    data, blocks, formula = saved["data"], saved["blocks"], saved["formula"]
    sites = data["all_sites"][data["kept"]]
    dataset = Dataset(
        pd.DataFrame(data["counts"], sites, data["species"]),
        pd.DataFrame(data["exog"], sites, data["columns"]),
        data["offset"],
        data["exposure"],
        data["log_offset"],
        data["all_sites"],
        data["kept"],
        tuple(_term(term, sites) for term in data["random"]),
        Composition(**data["composition"]) if data["composition"] else None,
        data["origin"],
    )
    spec = Specification.of(
        dataset, blocks["order"], blocks["blocks"], blocks["weights"], data["ranges"]
    )
    if formula is None:
        return spec
    aliasing = Aliasing(**formula["aliasing"]) if formula["aliasing"] else Aliasing()
    if aliasing and aliasing.implied.shape != (len(data["columns"]), len(aliasing.dropped)):
        raise ValueError("its empty cells do not fit its design")
    design = FittedDesign(
        text=formula["formula"],
        variables=formula["variables"],
        namespace=formula["namespace"],
        offset_variables=formula["offset_variables"],
        keywords=formula["keywords"],
        own_functions=formula["own_functions"],
        grid=_grid(formula["grid"], aliasing) if formula["grid"] else None,
        aliasing=aliasing,
    )
    terms = [
        Term(t["name"], t["columns"], t["factors"], t["levels"], t["coding"])
        for t in saved["terms"]
    ]
    return replace(spec, formula=design, terms=terms)
