"""A paragraph for a paper's Methods, from what was really done."""

from __future__ import annotations

from argparse import Namespace

from pln_cl._cli.findings import N_PERMUTATIONS, Findings
from pln_cl._cli.preparing import ModelInputs, estimates_depths
from pln_cl._results.composition.shift import share_words
from pln_cl._results.display.wording import average_words
from pln_cl._version import __version__

_CITATION = (
    "Reference: Stoehr, J. and Robin, S. Composite likelihood inference for the Poisson "
    "log-normal model. arXiv:2402.14390."
)
_SIZE_FACTORS = {
    "total": "each sample's total count",
    "median_ratio": "median-of-ratios size factors (Anders and Huber 2010)",
    "gmpr": "GMPR size factors (Chen et al. 2018)",
}
_ADJUSTMENTS = {
    "fdr_bh": "Benjamini and Hochberg's false discovery rate",
    "fdr_by": "Benjamini and Yekutieli's false discovery rate",
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
}


def methods_text(
    findings: Findings, inputs: ModelInputs, arguments: Namespace, permuted: bool
) -> str:
    parts = _data(findings, inputs, arguments), _model(findings, arguments)
    return " ".join([*parts[0], *parts[1], *_tests(findings, arguments, permuted), _CITATION])


def _data(findings: Findings, inputs: ModelInputs, arguments: Namespace) -> list[str]:
    spec, (n_sites, n_species) = findings.fit.spec, inputs.shape_read
    others = {"covariates": arguments.covariates, "lineages": arguments.taxonomy}
    files = "".join(f", {what} from {path.name}" for what, path in others.items() if path)
    said = [
        f"Counts of {n_species:,} taxa in {n_sites:,} samples came from "
        f"{arguments.table.name}{files}."
    ]
    if arguments.blank == "zero":
        said.append("Empty cells were read as zeros.")
    if arguments.round:
        said.append("Estimated counts were rounded.")
    if arguments.exclude:
        said.append(f"Taxa belonging to {', '.join(arguments.exclude)} were left out.")
    if arguments.min_depth:
        said.append(f"Samples with fewer than {arguments.min_depth:,} reads were left out.")
    if arguments.rank:
        said.append(f"Counts were summed by {arguments.rank}.")
    if arguments.min_prevalence:
        share = f"{100 * arguments.min_prevalence:g}%"
        said.append(f"Taxa found in fewer than {share} of the samples were left out.")
    if n_dropped := len(spec.dataset.all_sites) - len(spec.sites):
        said.append(f"Samples that lacked a covariate ({n_dropped:,}) were left out.")
    return [*said, f"The analysis used {len(spec.species):,} taxa in {len(spec.sites):,} samples."]


def _model(findings: Findings, arguments: Namespace) -> list[str]:
    spec = findings.fit.spec
    said = [
        f"We fitted a Poisson log-normal regression (Stoehr and Robin) with pln_cl {__version__}, "
        f"using the formula {' '.join(arguments.formula.split())}."
    ]
    if spec.random:
        terms = ", ".join(term.text for term in spec.dataset.random)
        said.append(f"Each taxon had its own variances for the random terms {terms}.")
    offsets = spec.formula.offsets if spec.formula else []
    efforts = [
        *([_SIZE_FACTORS[arguments.size_factors]] if arguments.size_factors else []),
        *([_SIZE_FACTORS["total"]] if estimates_depths(arguments) else []),
        *([f"the column {arguments.exposure}"] if arguments.exposure else []),
        *(f"exp({code})" for code in (arguments.offset, *offsets) if code),
    ]
    said.append(
        f"Sampling effort was allowed for by an offset, the log of {' times '.join(efforts)}."
        if efforts
        else "Counts were not normalised for sampling effort."
    )
    if composition := spec.dataset.composition:
        if composition.labels is not None:
            libraries = ", ".join(map(str, composition.labels))
            said.append(f"Each library ({libraries}) had its own depth and reference.")
        said.append(
            "Where a clear majority of the taxa showed the same change, it was attributed to the "
            "total and subtracted, with its error allowed for; results were also computed without "
            "subtracting it."
            if composition.shift.any()
            else f"Effects are given {share_words(spec)}."
        )
    if findings.has_pairs:
        said.append("Latent correlations were tested by a likelihood ratio for each pair of taxa.")
    return said


def _tests(findings: Findings, arguments: Namespace, permuted: bool) -> list[str]:
    if not findings.questions:
        return []
    spread = {
        "robust": ", corrected for unequal variances",
        "cluster": f", corrected for clustering by {arguments.groups}",
    }.get(findings.fit.cov_type.name, "")
    said = [
        f"Effects were tested for each taxon by likelihood ratio tests{spread}, with "
        f"{100 * (1 - findings.alpha):g}% profile intervals."
    ]
    for variable, partners, contrasts in findings.plan:
        if variable.levels:
            what = f"with {contrasts[0].levels[1]}"
            what = "in all pairs" if arguments.pairwise and len(variable.levels) > 2 else what
            others = {name: bool(findings.grid.variables[name].levels) for name in partners}
            within = f", both {average_words(others)} and separately" if others else ""
            said.append(f"Levels of {variable.name} were compared {what}{within}.")
    method = _ADJUSTMENTS.get(str(findings.adjust), f"the method {findings.adjust}")
    how = f"adjusted across taxa by {method}, within each term or comparison,"
    said.append(
        f"P-values were {how if findings.adjust else 'not adjusted for multiple testing,'} and "
        f"called significant below {findings.alpha:g}."
    )
    whole = f"Effects on the whole community were tested by {N_PERMUTATIONS} permutations."
    return [*said, whole] if permuted else said
