"""The ``study`` command."""

import argparse
from pathlib import Path

import bayesjm
from bayesjm.cli import arguments
from bayesjm.cli.commands import say
from bayesjm.errors import unknown_name


def add_study_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's flags, and the function that runs it."""
    add, count = parser.add_argument, arguments.whole_number(1)
    add("--replicates", type=count, required=True, metavar="R", help="number of simulated cohorts")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="folder for the results; use it again to resume",
    )
    add("--methods", metavar="NAME,...", help=f"any of {', '.join(arguments.METHODS)}; default: the file's")
    add("--n-subjects", type=count, metavar="N", help="cohort size")
    add(
        "--select-components",
        type=lambda text: [count(part) for part in text.split(",")],
        metavar="P,P,...",
        help="count how often each criterion picks each of these",
    )
    add("--checks", action="store_true", help="count how often each model check rejects")
    arguments.add_seed(parser)
    add("--cores", type=count, metavar="N", help="fits at once; default: all cores")
    add("--cluster", metavar="ADDRESS", help="a Dask scheduler, in place of local cores")
    add("--no-progress", dest="progressbar", action="store_false", help="hide progress bars")
    arguments.add_model_arguments(parser)
    parser.set_defaults(run=_run)


def _run(args: argparse.Namespace) -> int:
    methods = None if args.methods is None else [name.strip() for name in args.methods.split(",")]
    if wrong := [name for name in methods or () if name not in arguments.METHODS]:
        raise unknown_name("method", wrong[0], arguments.METHODS)
    found = bayesjm.study(
        args.model_file,
        replicates=args.replicates,
        out=args.out,
        methods=methods,
        n_subjects=args.n_subjects,
        model_options=arguments.model_options(args),
        select_components=args.select_components,
        checks=args.checks,
        random_seed=args.seed,
        cores=args.cores,
        cluster=args.cluster,
        progressbar=args.progressbar,
    )
    print(found, flush=True)
    say(f"\nWrote table.csv, replicates.csv, the other tables and the figures in {args.out}.")
    return 0
