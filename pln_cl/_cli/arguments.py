"""The command line's arguments."""

from __future__ import annotations

import argparse
import math
from pathlib import Path
from typing import Any

from pln_cl._version import __version__

# Spelt out, as the methods' own list would import scipy before --help could answer.
METHODS = ("isem", "isem-plain", "vem", "quadrature", "propagation", "nested-quadrature")
WAYS = ("reference", "pairwise", "successive", "trend", "rest")


class _Table(argparse.Action):
    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        from pln_cl._io.study import Files  # late, so that --help need not wait for pandas

        try:
            setattr(namespace, self.dest, Files.of(values))
        except ValueError as error:
            parser.error(str(error))


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pln-cl",
        description="Poisson log-normal regression for tables of counts.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pln_cl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the bundled oaks table, and print its tests and summary")
    fit = commands.add_parser(
        "fit",
        help="fit a table and write the results",
        description="Print the summary, and write report.html, contrasts.csv (each comparison, for "
        "each species) and other files, which the report explains.",
        allow_abbrev=False,
    )
    fit.add_argument(
        "table",
        nargs="+",
        action=_Table,
        metavar="TABLE",
        help="counts: CSV, TSV, xlsx, Parquet, R's .rds or .RData, BIOM, .qza, .h5ad, or from "
        "mothur, Kraken and the like; also gzipped. Or a file for each sample, or their folder",
    )
    fit.add_argument(
        "--formula",
        required=True,
        help='such as "first:last ~ depth + season". "counts ~ depth" takes every species of '
        'TABLE, and "counts - name ~ depth" all but one. It may have random terms, such as '
        '"(1 + time | subject)" or "spatial(x, y)"',
    )
    fit.add_argument(
        "--out", required=True, type=Path, metavar="DIR", help="folder for the results"
    )

    files = fit.add_argument_group("files")
    files.add_argument(
        "--covariates",
        type=Path,
        metavar="FILE",
        help="joined to TABLE on the site names, which are each file's first column",
    )
    files.add_argument(
        "--id",
        metavar="COLUMN",
        help="the covariates' column that names the samples, if it is not the first",
    )
    files.add_argument(
        "--missing",
        type=_names,
        action="extend",
        default=[],
        metavar="WORD,...",
        help="the covariates' codes for a gap, such as unknown,-999",
    )
    files.add_argument(
        "--totals",
        type=_totals,
        metavar="COLUMN|READS",
        help="TABLE holds shares or percentages: make counts of them, with this column's total "
        "reads, or with an assumed total such as 1e6",
    )
    files.add_argument(
        "--species-in-rows",
        "--transpose",
        action="store_true",
        help="TABLE has a row for each species, as OTU tables do",
    )
    files.add_argument(
        "--long",
        type=_names,
        metavar="SITE,SPECIES,COUNT",
        help="TABLE has a row for each site and species, in these columns. For repeated visits, "
        "put the visit's column after the site's",
    )
    files.add_argument(
        "--blank", choices=["zero", "missing"], help="what an empty count means (default: missing)"
    )
    files.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark, '.' or ','. Needed only if a number such as 1,234 leaves it open",
    )
    files.add_argument("--round", action="store_true", help="round estimated counts")
    files.add_argument("--encoding", help="if it is not UTF-8, UTF-16 or Windows-1252")
    files.add_argument("--sheet", help="which sheet, R object or assay, if TABLE has several")
    files.add_argument(
        "--covariates-sheet", metavar="SHEET", help="the same as --sheet, for --covariates"
    )

    taxa = fit.add_argument_group("taxa and sites")
    taxa.add_argument(
        "--where",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help='keep some samples, as in "diagnosis == CD and age >= 18" or "site in (A, B)"',
    )
    taxa.add_argument(
        "--taxonomy", type=Path, metavar="FILE", help="lineages, if TABLE does not carry them"
    )
    taxa.add_argument(
        "--ranks",
        type=_names,
        metavar="RANK,...",
        help="the rank of each level of the lineages, from the top down, if they do not say",
    )
    taxa.add_argument(
        "--exclude",
        type=_names,
        action="extend",
        default=[],
        metavar="NAME,...",
        help="leave out taxa by their name or any in their lineage, as in Chloroplast,Mitochondria",
    )
    taxa.add_argument("--rank", help="add up the taxa to this rank, such as genus or family")
    taxa.add_argument(
        "--min-prevalence",
        type=_share,
        default=0.0,
        metavar="SHARE",
        help="leave out species that are at a smaller share of the sites, such as 0.1",
    )
    taxa.add_argument(
        "--min-depth", type=_reads, metavar="READS", help="leave out sites with fewer reads"
    )

    model = fit.add_argument_group("model")
    model.add_argument(
        "--compositional",
        action="store_true",
        help="for sequencing reads, which are shares of an arbitrary total: allow for each "
        "sample's depth, and for a shift that an unchanged majority of the taxa shows. Leave it "
        "out if --exposure holds a measured load",
    )
    model.add_argument(
        "--libraries",
        type=_names,
        metavar="TAXA,...",
        help="with --compositional, the sets of taxa that were sequenced apart, such as 16S and "
        "ITS: ranges (b1:b300,f1:f80), patterns ('b*,f*'), or one rank that tells them apart "
        "(kingdom)",
    )
    model.add_argument("--offset", metavar="COLUMN", help="effort or depth, already logged")
    effort = model.add_mutually_exclusive_group()
    effort.add_argument("--exposure", metavar="COLUMN", help="effort or depth, not logged")
    effort.add_argument(
        "--size-factors",
        choices=["total", "median_ratio", "gmpr"],
        help="estimate each sample's depth from the counts, before --rank and --min-prevalence",
    )
    model.add_argument(
        "--block-size",
        type=_block_size,
        default="auto",
        metavar="K",
        help="how many species are fitted together: a number, auto or full. 1 fits each species "
        "alone: fast, but with no ordination",
    )
    model.add_argument(
        "--method", choices=METHODS, default="isem", help="the fitting algorithm; seldom needed"
    )
    model.add_argument(
        "--cov-type",
        help="how standard errors are computed: model (the default), robust if some sites vary "
        "more than others, cluster, or sandwich",
    )
    model.add_argument(
        "--groups", metavar="COLUMN", help="each site's cluster; implies --cov-type cluster"
    )
    model.add_argument(
        "--pool-variances",
        action=argparse.BooleanOptionalAction,
        help="let the species share a prior for their variances, which finds more with a few "
        "samples (default: with --compositional, in a study of about a dozen samples or fewer)",
    )
    model.add_argument("--seed", type=int, default=0, help="for the random draws (default: 0)")
    model.add_argument("--maxiter", type=int, help="the limit on the fit's iterations")
    model.add_argument("--threads", type=int, help="how many cores to use")

    tables = fit.add_argument_group("tables")
    tables.add_argument(
        "--reference",
        type=_reference,
        action="append",
        default=[],
        metavar="VARIABLE=LEVEL",
        help="the level to compare the others with, such as arm=placebo; it may be repeated. By "
        "default the first, in alphabetical order",
    )
    tables.add_argument(
        "--compare",
        type=_compare,
        action="append",
        default=[],
        metavar="[VARIABLE=]WAY,...",
        help="how to compare a factor's levels: with the reference (the default), pairwise, each "
        "with the one before (successive), as a trend, or each with the rest. As in rest or "
        "month=trend,successive; it may be repeated",
    )
    tables.add_argument("--pairwise", action="store_true", help="the same as --compare pairwise")
    tables.add_argument(
        "--alpha", type=float, default=0.05, help="the significance level (default: %(default)s)"
    )
    tables.add_argument(
        "--adjust",
        default="fdr_bh",
        help="the correction for multiple testing: fdr_bh (the default), holm, none, ...",
    )
    tables.add_argument(
        "--slopes-only", action="store_true", help="leave the intercepts out of coefficients.csv"
    )
    _add_power(commands)
    return parser


def _add_power(commands: Any) -> None:
    power = commands.add_parser(
        "power",
        help="plan the next study from a saved fit",
        description="Take a saved fit as the pilot, and print the chance of discovering a changed "
        "species in a new study of two groups, with a sentence for a proposal.",
        allow_abbrev=False,
    )
    power.add_argument("fit", type=Path, metavar="FIT", help="a saved fit, such as results/fit.pln")
    power.add_argument(
        "--fold-change",
        type=_ratio,
        default=2.0,
        metavar="RATIO",
        help="the change to detect: 3 is a tripling, and 1/3 a fall to a third (default: 2)",
    )
    power.add_argument(
        "--n",
        type=_sizes,
        default=[5, 10, 20, 40],
        metavar="N,...",
        help="the sizes of each group: samples, or with random terms the outermost groups, such as "
        "cages (default: 5,10,20,40)",
    )
    power.add_argument(
        "--share", type=_share, default=0.1, help="the share of species that change (default: 0.1)"
    )
    power.add_argument(
        "--alpha", type=float, default=0.05, help="the significance level (default: %(default)s)"
    )
    power.add_argument(
        "--adjust",
        type=str.lower,
        choices=["fdr_bh", "fdr_by", "holm", "bonferroni", "none"],
        default="fdr_bh",
        help="the correction for multiple testing (default: %(default)s)",
    )
    power.add_argument("--seed", type=int, default=0, help="for the random draws (default: 0)")
    power.add_argument(
        "--out", type=Path, metavar="DIR", help="folder for power.csv, power.png and power.txt"
    )


def _ratio(text: str) -> float:
    above, slash, below = text.partition("/")
    parts = _number(above), _number(below) if slash else 1
    if not all(0 < part < math.inf for part in parts):
        raise argparse.ArgumentTypeError(f"give a ratio such as 3, 0.5 or 1/3, not {text!r}")
    return parts[0] / parts[1]


def _sizes(text: str) -> list[int]:
    sizes = _names(text)
    if not (sizes and all(size.isdecimal() and int(size) > 1 for size in sizes)):
        raise argparse.ArgumentTypeError(f"give sizes from 2 up, such as 5,10,20, not {text!r}")
    return [int(size) for size in sizes]


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def _block_size(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _reference(text: str) -> tuple[str, str]:
    name, _, level = (part.strip() for part in text.partition("="))
    if not (name and level):
        raise argparse.ArgumentTypeError(f"write VARIABLE=LEVEL, such as arm=placebo, not {text!r}")
    return name, level


def _compare(text: str) -> tuple[str | None, list[str]]:
    name, _, ways = (part.strip() for part in text.rpartition("="))
    if not _names(ways) or not set(_names(ways)) <= set(WAYS):
        raise argparse.ArgumentTypeError(f"give some of {', '.join(WAYS)}, not {text!r}")
    return name or None, _names(ways)


def _totals(text: str) -> float | str:
    return text if math.isnan(reads := _number(text.replace(",", ""))) else reads


def _share(text: str) -> float:
    share = _number(text[:-1]) / 100 if text.endswith("%") else _number(text)
    if not 0 <= share <= 1:
        raise argparse.ArgumentTypeError(f"give a share from 0 to 1, such as 0.1, not {text!r}")
    return share


def _reads(text: str) -> int:
    reads = _number(text)
    if not (reads >= 0 and reads.is_integer()):
        raise argparse.ArgumentTypeError(f"give a number of reads, such as 1000, not {text!r}")
    return int(reads)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
