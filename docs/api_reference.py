"""Make reference/api.md from the docstrings, so that it can be read without building the docs."""

import inspect
import re
from functools import cached_property
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

import pln_cl
from pln_cl import _selection, exceptions
from pln_cl._results.community import ordination
from pln_cl._results.joint import outcomes
from pln_cl._results.pairs import network
from pln_cl._results.prediction import expected

PAGE = Path(__file__).resolve().parent / "reference" / "api.md"
START = """# API

Everything here keeps working in later releases. Names that start with an underscore are private.
Below, `model` is a `PLN`, and `res` is what its `fit` returns. This page is made from the
docstrings, which `help` also shows.
"""
RETURNED = [
    outcomes.PermutationResults,
    network.NetworkResults,
    ordination.OrdinationResults,
    expected.PredictionResults,
    _selection.SelectionResults,
    outcomes.JointTestResults,
    outcomes.TermTestResults,
    outcomes.PairwiseResults,
    outcomes.BootstrapResults,
]
PARTS = {
    "Questions": "The main tests",
    "Plots": "Figures",
    "Estimates": "Estimates",
    "Community": "The community",
    "Predictions": "Prediction and model checking",
    "Planning": "Planning the next study",
    "OtherTests": "Other tests",
}


def members(cls, prefix):
    kinds = property, cached_property, classmethod
    return [
        (f"{prefix}.{name}", getattr(member, "__func__", member))
        for name, member in vars(cls).items()
        if name[0] != "_" and member.__doc__
        if inspect.isfunction(member) or isinstance(member, kinds)
    ]


def sections():
    public = {f"pln_cl.{name}": getattr(pln_cl, name) for name in pln_cl.__all__}
    functions = [(name, value) for name, value in public.items() if inspect.isfunction(value)]
    loaders = [
        (f"pln_cl.datasets.{x}", getattr(pln_cl.datasets, x)) for x in ("load_oaks", "load_barents")
    ]
    model = [
        (name.replace("model.from", "PLN.from"), x) for name, x in members(pln_cl.PLN, "model")
    ]
    fronts = {cls.__name__: cls for cls in pln_cl.PLNResults.__mro__}
    return {
        "The model": [("pln_cl.PLN", pln_cl.PLN), *model],
        "The results": [("PLNResults", pln_cl.PLNResults), *members(pln_cl.PLNResults, "res")],
        **{title: members(fronts[name], "res") for name, title in PARTS.items()},
        "The report": [("pln_cl.Report", pln_cl.Report), *members(pln_cl.Report, "report")],
        "The files of a power analysis": [
            ("pln_cl.PowerReport", pln_cl.PowerReport),
            *members(pln_cl.PowerReport, "power_report"),
        ],
        "Functions": functions + loaders,
        "What methods return": [
            entry
            for cls in RETURNED
            for entry in [(cls.__name__, cls), *members(cls, cls.__name__)]
        ],
        "Warnings": [
            (f"pln_cl.exceptions.{name}", cls)
            for name, cls in vars(exceptions).items()
            if name.endswith("Warning")
        ],
    }


def documented():
    return [entry for entries in sections().values() for entry in entries]


def signature(name, value):
    if not (inspect.isfunction(value) or value in (pln_cl.PLN, pln_cl.Report)):
        return ""
    found = inspect.signature(value).parameters.values()
    bare = [x.replace(annotation=x.empty) for x in found if x.name not in ("self", "cls")]
    return f"`{name}{inspect.Signature(bare)}`"


def entry(name, value):
    doc = NumpyDocString(inspect.cleandoc(value.__doc__))
    parts = [f"### `{name}`", signature(name, value)]
    parts += ["\n".join(doc[key]) for key in ("Summary", "Extended Summary")]
    if hasattr(value, "gravity") and value is not exceptions.PLNWarning:
        parts[-2] += f" Gravity: {value.gravity}."
    for key in ("Parameters", "Attributes", "Returns", "Raises", "Warns"):
        items = [
            " ".join(
                filter(
                    None,
                    [
                        "-",
                        x.name and f"**{x.name}**",
                        x.type and f"({x.type})" if x.name else x.type,
                    ],
                )
            )
            + ": " * bool(x.desc)
            + " ".join(line.strip() for line in x.desc)
            for x in doc[key]
        ]
        parts += [f"{key}:", "\n".join(items)] if items else []
    parts += ["\n".join(doc["Notes"]), " ".join(doc["References"])]
    text = re.sub(r":\w+:(?=`)", "", "\n\n".join(filter(None, parts)).replace("``", "`"))
    return text + "\n\n```pycon\n{}\n```".format("\n".join(doc["Examples"])) * bool(doc["Examples"])


def markdown():
    found = sections()
    contents = (f"- [{title}](#{title.lower().replace(' ', '-')})" for title in found)
    parts = [START.rstrip(), "\n".join(contents)]
    for title, entries in found.items():
        parts += [f"## {title}", *(entry(*each) for each in entries)]
    return "\n\n".join(parts) + "\n"
