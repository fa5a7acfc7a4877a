"""Say, for the report's Methods, what the command line did to the data."""

from __future__ import annotations

from argparse import Namespace

from pln_cl._cli.preparing import estimates_depths
from pln_cl._cli.where import together

_SIZE_FACTORS = {
    "total": "each sample's total count",
    "median_ratio": "median-of-ratios size factors (Anders and Huber 2010)",
    "gmpr": "GMPR size factors (Chen et al. 2018)",
}


def provenance(arguments: Namespace, n_sites: int, n_species: int) -> str:
    others = {"covariates": arguments.covariates, "lineages": arguments.taxonomy}
    files = "".join(f", {what} from {path.name}" for what, path in others.items() if path)
    depths = "total" if estimates_depths(arguments) else arguments.size_factors
    least, share = arguments.min_depth or 0, arguments.min_prevalence
    source = f"{arguments.table.name}{files}"
    held = "Counts" if arguments.totals is None else "Abundances"
    said = {
        f"{held} of {n_species:,} taxa in {n_sites:,} samples came from {source}.": True,
        f"Those were the samples where {together(arguments.where)}.": arguments.where,
        f"Among the covariates, {', '.join(arguments.missing)} meant missing.": arguments.missing,
        "Empty cells were read as zeros.": arguments.blank == "zero",
        "Estimated counts were rounded.": arguments.round,
        f"Taxa belonging to {', '.join(arguments.exclude)} were left out.": arguments.exclude,
        f"The exposure was {_SIZE_FACTORS.get(depths)}.": depths,
        f"Samples with fewer than {least:,} reads were left out.": least,
        f"Counts were summed by {arguments.rank}.": arguments.rank,
        f"Taxa found in fewer than {100 * share:g}% of the samples were left out.": share,
        f"Samples were clustered by {arguments.groups}.": arguments.groups,
    }
    return " ".join(text for text, applies in said.items() if applies)
