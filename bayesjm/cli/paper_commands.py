"""The ``manuscript`` and ``review`` commands."""

import argparse
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayesjm.cli import arguments
from bayesjm.cli.commands import _load, say
from bayesjm.files.output import check_outputs, write_csv
from bayesjm.files.writing import user_path

if TYPE_CHECKING:
    import pandas as pd

_MANUSCRIPT = """Write a paper's tables (CSV, Word, LaTeX), figures and methods section. For example:

  bayesjm manuscript results --arm treated --per age=10 --out paper

No file holds personal data."""
_REVIEW = (
    "Ask whether the priors, one subject, the number of components, the baseline's form or the method change "
    "the conclusion, and whether the trajectory adds to the covariates. It takes about five refits. The "
    "screen shows the most influential subject's id; the file holds no personal data."
)


def add_paper_commands(subparsers: Any) -> None:
    """Add both commands."""
    paper = subparsers.add_parser(
        "manuscript", help="write a paper's tables, figures and methods from a fit", description=_MANUSCRIPT
    )
    review = subparsers.add_parser(
        "review", help="answer a reviewer's questions of a fit", description=_REVIEW
    )
    for parser in (paper, review):
        parser.add_argument("fit_path", type=Path, metavar="DIR", help="the folder of a fit, or its fit.nc")
        parser.add_argument(
            "--level", type=float, default=0.95, metavar="X", help="of intervals; default 0.95"
        )
        arguments.add_seed(parser)

    add = paper.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="folder for the files")
    add("--arm", metavar="COLUMN", help="splits the cohort, and has its values compared")
    add("--control", metavar="VALUE", help="the arm that the others are compared with")
    add("--per", type=_steps, action="extend", metavar="NAME=STEP,...", help="such as age=10,dose=sd")
    add("--times", type=arguments.times, metavar="T,T,...", help="when to compare the arms")
    add(
        "--width", type=_number_or_word, default="single", metavar="MM", help="or single (85) or double (175)"
    )
    add("--formats", type=_words, default="pdf,svg", metavar="pdf,svg", help="of the figures; default both")
    add("--review", action="store_true", help="add the table of 'bayesjm review', which refits")
    arguments.add_name_arguments(paper)
    paper.set_defaults(run=_manuscript, seed=0)

    add = review.add_argument
    add("--out", type=Path, metavar="FILE.csv", help="the table, without ids")
    add(
        "--questions",
        type=_words,
        metavar="NAME,...",
        help="any of priors, subjects, trajectory, components, baseline, method",
    )
    add("--every-effect", action="store_true", help="a row for each effect, not only the one most moved")
    add("--cores", type=arguments.whole_number(1), metavar="N", help="default: all")
    review.set_defaults(run=_review, seed=0)


def _words(text: str) -> list[str]:
    return [word.strip() for word in text.split(",")]


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _steps(text: str) -> list[tuple[str, float | str]]:
    pairs = [word.rpartition("=") for word in _words(text)]
    if not all(name for name, _, _ in pairs):
        raise argparse.ArgumentTypeError(f"{text!r} is not like age=10 or age=10,dose=sd")
    return [(name.strip(), _number_or_word(step)) for name, _, step in pairs]


def _manuscript(args: argparse.Namespace) -> int:
    fit = _load(user_path(args.fit_path))
    fit.names = replace(fit.names, **arguments.name_options(args))
    options = {key: getattr(args, key) for key in ("arm", "control", "times", "level", "width", "formats")}
    paper = fit.manuscript(
        args.out, per=dict(args.per or ()), review=args.review, random_seed=args.seed, **options
    )
    shown = [paper.tables[name] for name in ("hazard_ratios", "differences") if name in paper.tables]
    print("\n\n".join(map(str, shown or paper.tables.values())), flush=True)
    say(
        f"\nWrote {len(paper.files)} files in {args.out}; start with manuscript.docx or manuscript.tex. None "
        "holds personal data."
    )
    if paper.cautions:
        say("\n  - ".join(["\nTo settle before submitting:", *paper.cautions]))
    return 0


def _review(args: argparse.Namespace) -> int:
    if args.out:
        check_outputs([args.out])
    table = _load(user_path(args.fit_path)).review(
        questions=args.questions,
        every_effect=args.every_effect,
        level=args.level,
        random_seed=args.seed,
        cores=args.cores,
    )
    print(_as_text(table), flush=True)
    if args.out:
        write_csv(table.drop(columns="id"), args.out)
        say(f"\nWrote {args.out}, which holds no personal data.")
    return 0


def _as_text(table: "pd.DataFrame") -> str:
    """Set the table as paragraphs, since its sentences are too long for columns."""
    lines = []
    for question, rows in table.groupby("question", sort=False):
        lines.append(f"\n{question}")
        for row in rows.to_dict("records"):
            lines.append("  " + ": ".join(filter(None, [row["check"], row["answer"].upper()])))
            texts = row["finding"], row["id"] and f"The subject's id is {row['id']}.", row["caution"]
            lines += [textwrap.indent(textwrap.fill(text, 96), "    ") for text in texts if text]
    return "\n".join(lines)
