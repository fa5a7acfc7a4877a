"""A paragraph for a paper's Methods, from what was really done."""

from __future__ import annotations

from pln_cl._inputs.random_terms import approximations
from pln_cl._report.findings import N_PERMUTATIONS, Findings
from pln_cl._report.plan import Comparisons
from pln_cl._results.composition.shift import share_words
from pln_cl._results.display.wording import average_words
from pln_cl._version import __version__

_CITATION = (
    "Reference: Stoehr, J. and Robin, S. Composite likelihood inference for the Poisson "
    "log-normal model. arXiv:2402.14390."
)
_ADJUSTMENTS = {
    "fdr_bh": "Benjamini and Hochberg's false discovery rate",
    "fdr_by": "Benjamini and Yekutieli's false discovery rate",
    "holm": "Holm's method",
    "bonferroni": "Bonferroni's method",
}


def methods_text(findings: Findings, provenance: str, permuted: bool) -> str:
    return " ".join([provenance, *_model(findings), *_tests(findings, permuted), _CITATION]).strip()


def _model(findings: Findings) -> list[str]:
    spec = findings.fit.spec
    said = [spec.dataset.origin] * bool(spec.dataset.origin)
    if n_dropped := len(spec.dataset.all_sites) - len(spec.sites):
        said.append(
            f"Samples that lacked a covariate or were not selected ({n_dropped:,}) were left out."
        )
    formula = (
        f", using the formula {' '.join(findings.formula.split())}" if findings.formula else ""
    )
    said += [
        f"The analysis used {len(spec.species):,} taxa in {len(spec.sites):,} samples.",
        f"We fitted a Poisson log-normal regression (Stoehr and Robin) with pln_cl {__version__}"
        f"{formula}.",
    ]
    if spec.random:
        terms = ", ".join(term.text for term in spec.dataset.random)
        said.append(f"Each taxon had its own variances for the random terms {terms}.")
        said += approximations(spec.dataset.random)
    named = spec.formula.keywords if spec.formula else {}
    efforts = [
        f"exp({code})"
        for code in (named.get("offset"), *(spec.formula.offsets if spec.formula else ()))
        if code
    ]
    if column := named.get("exposure"):
        efforts.insert(0, f"the column {column}")
    elif spec.dataset.exposure is not None:
        efforts.insert(0, "each sample's depth" if spec.dataset.composition else "the exposure")
    effort = " times ".join(efforts) or "the effort"
    said.append(
        f"Sampling effort was allowed for by an offset, the log of {effort}."
        if spec.dataset.has_effort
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


def _tests(findings: Findings, permuted: bool) -> list[str]:
    if not findings.questions:
        return []
    spread = {
        "robust": ", corrected for unequal variances",
        "cluster": ", corrected for clustering",
    }.get(findings.fit.cov_type.name, "")
    said = [
        f"Effects were tested for each taxon by likelihood ratio tests{spread}, with "
        f"{100 * (1 - findings.alpha):g}% profile intervals."
    ]
    if prior := findings.fit.prior_in_use:
        said.append(
            "The variances of taxa found in every sample were moderated by a shared empirical "
            f"Bayes prior, with {prior.df} degrees of freedom."
        )
    said += filter(None, (_compared(findings, own) for own in findings.plan))
    if findings.fit.spec.aliasing:
        said.append("The design had empty cells, and only estimable comparisons were made.")
    if findings.optima:
        said.append(
            f"Optima along {' and '.join(findings.optima)} were the maxima of the fitted curves. "
            "Their intervals held the values around each at which the slope was not significant."
        )
    if findings.plan:
        said.append(
            "Discoveries were described by observed presence and mean, and by separate tests of "
            "presence (logistic) and of abundance where present (zero-truncated)."
        )
    method = _ADJUSTMENTS.get(str(findings.adjust), f"the method {findings.adjust}")
    how = f"adjusted across taxa by {method}, within each term or comparison,"
    said.append(
        f"P-values were {how if findings.adjust else 'not adjusted for multiple testing,'} and "
        f"called significant below {findings.alpha:g}."
    )
    whole = f"Effects on the whole community were tested by {N_PERMUTATIONS} permutations."
    return [*said, whole] if permuted else said


def _compared(findings: Findings, own: Comparisons) -> str:
    first, *others = own.variables
    if others:
        names = " and ".join(x.name for x in own.variables)
        return f"The interaction of {names} was measured by differences of differences."
    if not first.levels:
        return ""
    references = dict.fromkeys(x.first.levels[1] for x in own.contrasts if x.first.levels)
    words = {
        "reference": f"with {' or '.join(references) if len(own.ways) == 1 else 'a reference'}",
        "pairwise": "in all pairs",
        "successive": "each with the one before",
        "trend": f"by a linear trend with equal steps between {', '.join(first.levels)}",
        "rest": "each with the mean of the others",
    }
    averaged = average_words(findings.grid.variables[name] for name in own.partners)
    is_within = [bool(x.at) for x in own.contrasts]
    where = f", both {averaged} and separately" * any(is_within)
    where = f", at each value of {' and '.join(own.partners)}" if all(is_within) else where
    ways = " and ".join(words[way] for way in own.ways)
    return f"Levels of {first.name} were compared {ways}{where}."
