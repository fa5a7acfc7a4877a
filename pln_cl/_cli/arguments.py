"""The command line's arguments."""

from __future__ import annotations

import argparse
from pathlib import Path

from pln_cl._methods import METHODS
from pln_cl._version import __version__


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="pln-cl",
        description="Poisson log-normal regression for tables of counts.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"pln_cl {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("demo", help="fit the bundled oaks table and print its summary")
    fit = commands.add_parser(
        "fit",
        help="fit a table and write the results",
        description="Print the summary, and write coefficients.csv, correlations.csv, terms.csv, "
        "fit.pln and report.html.",
        allow_abbrev=False,
    )
    fit.add_argument("table", type=Path, metavar="TABLE", help="counts, as CSV, TSV or xlsx")
    fit.add_argument(
        "--formula",
        required=True,
        help='such as "first:last ~ depth + season". With --covariates, "counts ~ depth" takes '
        "every column of TABLE",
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
        "--species-in-rows",
        "--transpose",
        action="store_true",
        help="TABLE has a row for each species, as OTU tables do",
    )
    files.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="'.' or ',', if the numbers do not settle it",
    )
    files.add_argument("--encoding", help="if it is not UTF-8, UTF-16 or Windows-1252")
    files.add_argument("--sheet", help="of TABLE, if it is a workbook with several")
    files.add_argument("--covariates-sheet", metavar="SHEET", help="likewise for --covariates")

    model = fit.add_argument_group("model")
    model.add_argument("--offset", metavar="COLUMN", help="on the log scale")
    effort = model.add_mutually_exclusive_group()
    effort.add_argument("--exposure", metavar="COLUMN", help="effort or depth, not logged")
    effort.add_argument(
        "--size-factors",
        choices=["total", "median_ratio", "gmpr"],
        help="estimate the exposure from the formula's species",
    )
    model.add_argument(
        "--block-size", type=_block_size, default="auto", metavar="K", help="a number, auto or full"
    )
    model.add_argument("--method", choices=list(METHODS), default="isem")
    model.add_argument("--cov-type", help="model (the default), sandwich or cluster")
    model.add_argument(
        "--groups", metavar="COLUMN", help="each site's cluster; implies --cov-type cluster"
    )
    model.add_argument("--seed", type=int, default=0)
    model.add_argument("--maxiter", type=int)
    model.add_argument("--threads", type=int)

    tables = fit.add_argument_group("tables")
    tables.add_argument("--alpha", type=float, default=0.05, help="default: %(default)s")
    tables.add_argument(
        "--adjust", default="fdr_bh", help="for pvalue_adj: fdr_bh (the default), holm, none, ..."
    )
    tables.add_argument(
        "--slopes-only",
        action="store_true",
        help="leave the intercepts out of coefficients.csv and of its adjustment",
    )
    return parser


def _block_size(text: str) -> int | str:
    return int(text) if text.isdecimal() else text
