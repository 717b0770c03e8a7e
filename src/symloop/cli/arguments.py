"""The command line's commands and options."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from .. import __version__


def parse(argv: Sequence[str] | None) -> Namespace:
    """Return the command and its options. Exit on ``--help``, ``--version`` or bad usage."""
    return _parser().parse_args(argv)


def _parser() -> ArgumentParser:
    parser = ArgumentParser(
        prog="symloop",
        description="From a sympy plant to a verified controller and its C code.",
        epilog="Exit status: 0; 1 if a check fails or an export is stale; 2 for bad input.",
    )
    parser.add_argument("--version", action="version", version=f"symloop {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    run = command("run", "design, simulate, export and verify a study")
    _add_study_options(run)
    _add_signal_options(run)
    _add_output_options(run, default="out")
    run.add_argument("--against", metavar="OLD_DIR", help="compare with an earlier run")
    run.add_argument(
        "--export",
        action="append",
        default=[],
        metavar="KINDS",
        help="also write these, with commas between: st, st-single, scl, scl-single, fmu, fmu2",
    )

    sweep = command("sweep", "run a study over many parameter sets or initial states")
    _add_study_options(sweep)
    _add_signal_options(sweep)
    _add_output_options(sweep, default="sweep")
    _add_sweep_options(sweep)

    fit = command("fit", "estimate a study's parameters from logs")
    _add_study_options(fit)
    _add_fit_options(fit)
    _add_reading_options(fit)
    _add_output_options(fit, default="fit")

    check = command("check", "tell whether exported code still matches its study")
    _add_study_options(check)
    check.add_argument("folder", metavar="DIR", help="a run's folder, or one with exported code")

    show = command("show", "print a study's variables, or what is understood of a data file")
    _add_study_options(show, "a shipped study's name, a Python file, or a file of time series")
    _add_reading_options(show)
    show.add_argument(
        "--write", metavar="FILE", help="write a parameter file: .toml, .json, .csv, .xlsx"
    )

    new = command("new", "write a study that runs as it is")
    new.add_argument("file", metavar="FILE.py", nargs="?", help="where to write it")
    new.add_argument("--from", dest="source", metavar="NAME", help="copy a shipped study")

    command("list", "name the shipped studies")
    return parser


def _add_study_options(
    parser: ArgumentParser, study: str = "a shipped study's name, or a Python file"
) -> None:
    """Add the study itself, changes to its parameters, and how data files are read."""
    parser.add_argument("study", metavar="STUDY", help=study)
    _add_repeatable(parser, "--set", "NAME=VALUE", "change a parameter or a nominal input")
    parser.add_argument("--params", metavar="FILE", help="parameters in TOML, JSON, CSV or xlsx")
    parser.add_argument(
        "--decimal", choices=[".", ","], metavar="MARK", help="a file's decimal mark"
    )
    parser.add_argument("--encoding", help="a file's encoding, if it is not UTF or Windows-1252")
    parser.add_argument("--sheet", help="the sheet of a workbook")


def _add_signal_options(parser: ArgumentParser) -> None:
    _add_repeatable(parser, "--signals", "FILE", "time series; several files run one after another")
    _add_reading_options(parser)
    parser.add_argument("--duration", type=float, metavar="T", help="how long to run each scenario")


def _add_reading_options(parser: ArgumentParser) -> None:
    _add_repeatable(
        parser, "--column", "OLD=NEW", "give a column a model's name; OLD= leaves it out"
    )
    parser.add_argument("--time", metavar="COLUMN", help="the column that holds the time")
    parser.add_argument(
        "--date-order", choices=["dmy", "mdy", "ymd"], help="of day, month and year"
    )
    parser.add_argument("--timezone", metavar="ZONE", help="of local time stamps, as Europe/Berlin")
    parser.add_argument("--sample-time", metavar="DT", help="for a file without a time, as 10s")
    parser.add_argument("--tag", metavar="COLUMN", help="the column that names each row's signal")
    parser.add_argument("--header", type=int, metavar="LINE", help="that of the names; 0 for none")
    parser.add_argument("--lines", metavar="FIRST:LAST", help="the lines that hold the table")
    parser.add_argument("--separator", metavar="MARK", help="between cells; or tab, or space")


def _add_output_options(parser: ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--out", default=default, metavar="DIR", help=f"where to write (default: {default})"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace files that were edited")


def _add_sweep_options(parser: ArgumentParser) -> None:
    _add_repeatable(
        parser,
        "--vary",
        "NAME=VALUES",
        "1,2,3 or LOW:HIGH:COUNT, or uniform(LOW,HIGH), normal(MEAN,SD), lognormal(MEDIAN,SIGMA)",
    )
    parser.add_argument("--table", metavar="FILE", help="a row for each sample, in place of --vary")
    parser.add_argument("--samples", type=int, metavar="N", help="how many to draw (default: 256)")
    parser.add_argument("--seed", type=int, default=0, help="of the draws (default: 0)")
    parser.add_argument(
        "--sampler", default="random", help="random (default), sobol, halton or latin"
    )
    parser.add_argument("--scenario", help="the scenario to run (default: the first)")
    parser.add_argument("--redesign", action="store_true", help="design anew for each sample")
    parser.add_argument("--workers", type=int, metavar="N", help="cores to use (default: all)")


def _add_fit_options(parser: ArgumentParser) -> None:
    _add_repeatable(parser, "--signals", "FILE", "inputs and measurements; a file an experiment")
    _add_repeatable(parser, "--estimate", "A,B", "parameters, or states for their initial values")
    _add_repeatable(parser, "--validate", "FILE", "data to judge the result on, and not to fit")
    _add_repeatable(parser, "--sigma", "NAME=VALUE", "a measurement's noise (default: estimated)")
    parser.add_argument("--at-rest", action="store_true", help="start each run at its equilibrium")
    parser.add_argument("--hold", action="store_true", help="hold each input until its next row")
    parser.add_argument("--loss", default="linear", help="against outliers: huber, soft_l1, cauchy")
    parser.add_argument("--starts", type=int, default=1, metavar="N", help="searches (default: 1)")
    parser.add_argument("--seed", type=int, default=0, help="of their starts (default: 0)")


def _add_repeatable(parser: ArgumentParser, flag: str, metavar: str, summary: str) -> None:
    """Add an option that may be given several times, and so yields a list."""
    parser.add_argument(flag, action="append", default=[], metavar=metavar, help=summary)
