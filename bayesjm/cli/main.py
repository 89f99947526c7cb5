"""The ``bayesjm`` command: its grammar, and how errors and warnings reach the terminal."""

import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from bayesjm import __version__
from bayesjm.cli import arguments, commands, process, reporter
from bayesjm.cli.data_commands import add_data_arguments, add_prepare_commands
from bayesjm.cli.paper_commands import add_paper_commands
from bayesjm.cli.study_command import add_study_arguments
from bayesjm.errors import BayesjmWarning, InputError

_MODEL_HELP = "a model file, or the name of a shipped one such as paper_gaussian"
_FIT_HELP = "folder for summary.csv, fit.nc and report.html"
_SAVED_HELP = "the folder of a fit, or its fit.nc"
_FIRST_FLAGS = ("--trajectories", "--subjects", "--covariates", "--family", "--out", "--seed")
_FIT_DESCRIPTION = """Fit a model and write its report. For example:

  bayesjm fit --trajectories diary.csv --subjects patients.csv \\
      --covariates "age + arm" --out results

fit.nc and report.html hold personal data: see 'bayesjm share'."""
_FIRST_RUN = (
    "The trajectories need the columns id, time and value. The subjects need id, left and right: the event "
    "lies between those times, and right is empty if there was none. Everything after this group is optional."
)


def build_parser() -> arguments.Parser:
    """Build the parser. Each command sets ``run``, a function from the arguments to an exit status."""
    parser = arguments.Parser(
        prog="bayesjm",
        description="Joint models of a functional history and a later, interval-censored event.",
        epilog="Start with: bayesjm demo --out demo",
    )
    parser.add_argument("--version", action="version", version=f"bayesjm {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND")

    demo = subparsers.add_parser("demo", help="fit an example and write its report")
    demo.add_argument("--out", type=Path, required=True, metavar="DIR", help=_FIT_HELP)
    arguments.add_seed(demo)
    arguments.add_method_arguments(demo)
    demo.set_defaults(run=commands.demo, seed=1)

    fit = subparsers.add_parser(
        "fit",
        help="fit a model",
        usage="%(prog)s --trajectories FILE --subjects FILE --out DIR [flags]\n"
        "       %(prog)s MODEL.toml --out DIR [flags]",
        description=_FIT_DESCRIPTION,
    )
    fit.add_argument_group("in place of flags", "Flags override the model file.").add_argument(
        "model_file", nargs="?", metavar="MODEL.toml", help=_MODEL_HELP
    )
    fit.add_argument("--out", type=Path, required=True, metavar="DIR", help=_FIT_HELP)
    arguments.add_seed(fit)
    arguments.add_name_arguments(fit)
    arguments.add_model_arguments(fit)
    arguments.add_method_arguments(fit)
    add_data_arguments(fit)
    fit.put_first(_FIRST_FLAGS, _FIRST_RUN)
    fit.set_defaults(run=commands.fit)

    predict = subparsers.add_parser(
        "predict",
        help="predict new subjects' event times from a fit",
        usage="%(prog)s DIR --trajectories FILE --subjects FILE --out FILE.csv [flags]",
        description="Predict new subjects' event times. The output holds personal data.",
    )
    predict.add_argument("fit_path", type=Path, metavar="DIR", help=_SAVED_HELP)
    predict.add_argument("--times", type=arguments.times, metavar="T,T,...", help="when to report survival")
    predict.add_argument("--out", type=Path, required=True, metavar="FILE.csv", help="a row per subject")
    arguments.add_seed(predict)
    arguments.add_prediction_arguments(predict)
    add_data_arguments(predict)
    predict.put_first(
        ("fit_path", "--trajectories", "--subjects", "--times", "--out"),
        "New files are read as the fitted ones were, unless later flags say otherwise.",
    )
    predict.set_defaults(run=commands.predict, seed=1)

    share = subparsers.add_parser(
        "share",
        help="copy a fit and its report without the subjects",
        description="Copy a fit and its report without any subject's id or data. The copy still predicts.",
    )
    share.add_argument("fit_path", type=Path, metavar="DIR", help=_SAVED_HELP)
    share.add_argument("--out", type=Path, required=True, metavar="DIR", help=f"another {_FIT_HELP}")
    arguments.add_name_arguments(share)
    share.set_defaults(run=commands.share)

    report = subparsers.add_parser("report", help="write a fit's report again, perhaps with other names")
    report.add_argument("fit_path", type=Path, metavar="DIR", help=_SAVED_HELP)
    report.add_argument("--out", type=Path, required=True, metavar="FILE.html", help="it holds personal data")
    arguments.add_name_arguments(report)
    report.set_defaults(run=commands.report)

    check = subparsers.add_parser(
        "check",
        help="show what is read, and any problem, without fitting",
        usage="%(prog)s --trajectories FILE --subjects FILE [flags]\n       %(prog)s MODEL.toml [flags]",
        description="Show what is read, and any problem, without fitting. Problems name subjects' ids.",
    )
    check.add_argument("model_file", nargs="?", metavar="MODEL.toml", help=_MODEL_HELP)
    check.add_argument("--json", action="store_true", help="print one JSON object")
    arguments.add_seed(check)
    arguments.add_model_arguments(check, fitting=False)
    add_data_arguments(check)
    check.put_first(_FIRST_FLAGS[:4], _FIRST_RUN)
    check.set_defaults(run=commands.check)

    compare = subparsers.add_parser("compare", help="set fits of the same subjects side by side")
    compare.add_argument("fit_paths", nargs="+", type=Path, metavar="DIR", help="two or more fits")
    compare.add_argument("--out", type=Path, metavar="DIR", help="folder for the table and figures")
    compare.set_defaults(run=commands.compare)

    simulate = subparsers.add_parser("simulate", help="write data from a model file's design")
    simulate.add_argument("model_file", metavar="MODEL.toml", help=_MODEL_HELP)
    simulate.add_argument("--out", type=Path, required=True, metavar="DIR", help="folder for the tables")
    simulate.add_argument("--n-subjects", type=arguments.whole_number(1), metavar="N", help="cohort size")
    arguments.add_seed(simulate)
    simulate.set_defaults(run=commands.simulate)

    study = subparsers.add_parser("study", help="fit many simulated cohorts, and compare with the truth")
    study.add_argument("model_file", metavar="MODEL.toml", help=_MODEL_HELP)
    add_study_arguments(study)

    add_paper_commands(subparsers)
    add_prepare_commands(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after ``bayesjm``; by default, this process's.

    Returns
    -------
    int
        The exit status: 0 for success, 2 for bad input, 130 if interrupted.
    """
    # Ids and symbols that a console's code page lacks must not end a finished fit with a crash.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = build_parser()
    try:
        args = parser.parse_args(sys.argv[1:] if argv is None else argv)
        if "run" not in args:
            parser.print_help(sys.stderr)
            return 2
        if argv is None and args.run in (commands.demo, commands.fit, commands.predict):
            process.take_over()
            if args.run is not commands.predict:
                reporter.start(args.cores)
        with _plain_warnings():
            status = args.run(args)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has left; this keeps Python's last flush from complaining.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except InputError as error:
        commands.say(f"bayesjm: error: {error}")
        return 2
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else error
        commands.say(f"bayesjm: error: {cause}")
        return 2
    except MemoryError:
        commands.say("bayesjm: error: this machine ran out of memory. Try fewer draws, chains or cores.")
        return 2
    except KeyboardInterrupt:
        commands.say("bayesjm: interrupted")
        return 130
    return status or 0


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning of the package once, with no file name or source line."""
    seen: set[str] = set()
    with warnings.catch_warnings(action="always", category=BayesjmWarning):
        show_other = warnings.showwarning

        def show(
            message: Warning | str,
            category: type[Warning],
            filename: str,
            lineno: int,
            file: object = None,
            line: str | None = None,
        ) -> None:
            if not issubclass(category, BayesjmWarning):
                show_other(message, category, filename, lineno)
            elif str(message) not in seen:
                seen.add(str(message))
                commands.say(f"\nWARNING: {message}\n")

        warnings.showwarning = show
        yield
