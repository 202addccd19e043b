"""The arguments of each command, and the function that runs it."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from gpytorch_het.cli import console

_EXAMPLES = """\
to model a table of runs:
  gpytorch-het fit runs.xlsx --output yield --report report.html --save model.npz
  gpytorch-het predict model.npz new.csv --to predictions.csv

to run a campaign:
  gpytorch-het init campaign.toml                     then edit that file
  gpytorch-het ask campaign.toml 24 --to plate1.xlsx  then make the runs, and fill in the results
  gpytorch-het tell campaign.toml plate1.xlsx
  gpytorch-het status campaign.toml

gpytorch-het COMMAND --help lists the options of a command."""
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
_FAILED, _MISUSED, _INTERRUPTED = 1, 2, 130


class _Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(_MISUSED, f"error: {message}. See {self.prog} --help.\n")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    console.tolerate_any_character()
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.command is None:
        parser.print_help()
        return 0
    module = "campaign_commands" if "campaign" in options else "model_commands"
    is_campaign = "campaign" in options and options.command != "init"  # init has fit's options
    try:
        with console.plain_warnings(is_campaign), console.activity(options.command):
            getattr(importlib.import_module(f"{__package__}.{module}"), options.command)(options)
    except KeyboardInterrupt:
        console.complain("error", "Interrupted. No file is half written.", is_campaign)
        return _INTERRUPTED
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:
        if options.traceback:
            raise
        console.complain("error", console.describe_error(error), is_campaign)
        return _FAILED
    return 0


def _parser() -> argparse.ArgumentParser:
    """Return the parser of all commands."""
    parser = _Parser(
        prog="gpytorch-het",
        description="Model noisy measurements, and plan the next runs, from spreadsheets.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    def add(name: str, summary: str) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name, help=summary, description=f"{summary[0].upper()}{summary[1:]}."
        )
        command.add_argument("--traceback", action="store_true", help=argparse.SUPPRESS)
        return command

    def add_for_campaign(name: str, summary: str) -> argparse.ArgumentParser:
        command = add(name, summary)
        command.add_argument("campaign", help="the campaign's file, such as campaign.toml")
        return command

    _add_model_commands(add)
    _add_campaign_commands(add_for_campaign)
    return parser


def _add_model_commands(add: Any) -> None:
    """Add ``fit`` and ``predict``."""
    fit = add("fit", "fit a model to a table of runs, and say what it finds")
    fit.add_argument("table", help="a CSV or xlsx file with one row for each run")
    fit.add_argument("--output", required=True, metavar="COLUMN", help="what was measured")
    _add_input_options(fit)
    fit.add_argument("--keep-outliers", action="store_true", help="use every run as it is")
    fit.add_argument("--report", metavar="FILE.html", help="write a report")
    fit.add_argument("--save", metavar="FILE.npz", help="save the model, for predict")
    _add_reading_options(fit)

    predict = add("predict", "predict the output for each row of a table")
    predict.add_argument("model", help="a model that fit has saved, or a campaign's file")
    predict.add_argument("table", help="a CSV or xlsx file with a column for each input")
    predict.add_argument("--to", metavar="FILE", help="a CSV or xlsx file; by default the screen")
    _add_reading_options(predict)


def _add_campaign_commands(add: Any) -> None:
    """Add the commands that take a campaign's file."""
    init = add("init", "write a campaign's file, for you to edit")
    init.add_argument(
        "--from", dest="table", metavar="FILE", help="take the inputs from earlier runs"
    )
    init.add_argument(
        "--output", metavar="COLUMN", help="what is measured; by default the last numbers"
    )
    _add_input_options(init)
    _add_reading_options(init)

    ask = add("ask", "propose the next runs, as a sheet to fill in")
    ask.add_argument("count", type=_count, help="the number of runs")
    ask.add_argument("--to", metavar="FILE", help="a new CSV or xlsx file; by default the screen")
    ask.add_argument(
        "--fixed", **_SEVERAL, metavar="INPUT=VALUE", help="a value for the whole batch"
    )
    ask.add_argument(
        "--shared", **_SEVERAL, metavar="INPUT", help="the same, with the value chosen for you"
    )

    tell = add("tell", "record the results in a sheet, and say what changed")
    tell.add_argument("table", help="a CSV or xlsx file, as from ask")
    tell.add_argument("--dry-run", action="store_true", help="only say what would change")
    tell.add_argument(
        "--new", action="store_true", help="the sheet has no IDs: add all its rows as new runs"
    )
    tell.add_argument("--replace", action="store_true", help="make the sheet the whole record")
    _add_reading_options(tell)

    add("status", "say where the campaign stands, and whether to go on")
    report = add("report", "write a report on the campaign")
    report.add_argument(
        "--to", default="report.html", metavar="FILE.html", help="by default report.html"
    )
    add("undo", "take back the last ask or tell")
    export = add("export", "write all runs to a sheet, also the pending ones")
    export.add_argument(
        "--to", metavar="FILE", help="a new CSV or xlsx file; by default the screen"
    )


def _add_input_options(command: argparse.ArgumentParser) -> None:
    """Add the options that say which columns of a table are inputs, and of what kind."""
    for option, words in (
        ("--inputs", "the settings; by default all other columns"),
        ("--ignore", "columns that are no inputs, such as notes"),
        ("--labels", "inputs whose numbers are only names"),
    ):
        command.add_argument(option, **_SEVERAL, metavar="COLUMN", help=words)


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    """Add the options of `read_table`."""
    group = command.add_argument_group("for a file that can be read in two ways")
    group.add_argument("--sheet", metavar="NAME", help="the worksheet")
    group.add_argument("--header-row", type=_count, metavar="N", help="the row with the names")
    group.add_argument(
        "--sep", type=_separator, help='the separator of a CSV file, such as ";" or tab'
    )
    group.add_argument(
        "--decimal", choices=".,", metavar="MARK", help='the decimal mark: "." or ","'
    )
    group.add_argument("--encoding", help="the encoding of a CSV file, such as cp1252")
    order = group.add_mutually_exclusive_group()
    order.add_argument(
        "--dayfirst", action="store_const", const=True, help="01/03/2026 is in March"
    )
    order.add_argument(
        "--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in January"
    )


def _count(text: str) -> int:
    """Return an argument that must be a positive whole number."""
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1 up, and got {text!r}")
    return int(text)


def _separator(text: str) -> str:
    """Return a separator, of which the tab is hard to type."""
    return "\t" if text.lower() in ("tab", r"\t") else text
