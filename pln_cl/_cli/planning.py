"""``pln-cl power``."""

from __future__ import annotations

import textwrap
from argparse import Namespace

import pln_cl


def power(arguments: Namespace) -> str:
    out = arguments.out
    report = None if out is None else pln_cl.PowerReport(out, inputs=[arguments.fit])
    results = pln_cl.load(arguments.fit)
    table = results.power(
        arguments.fold_change,
        arguments.n,
        share=arguments.share,
        alpha=arguments.alpha,
        adjust=None if arguments.adjust == "none" else arguments.adjust,
        seed=arguments.seed,
    )
    means = results.power_summary(table).add_prefix("n=").rename_axis(columns=None).reset_index()
    parts = [
        "Mean power, by the species' mean count in the pilot and the size of each group:",
        means.to_string(index=False, float_format="{:.0%}".format),
        textwrap.fill(results.power_sentence(table), 100),
    ]
    if report is not None:
        report.write(results, table)
        parts.append(f"Each species is in {out / 'power.csv'}, and the figure in power.png.")
    return "\n\n".join(parts)
