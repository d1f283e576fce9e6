"""The `jaxval` command. Heavy modules are imported by the subcommand that needs them."""

import argparse
import contextlib
import io
import json
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

from jaxval._errors import InputError, collect_warnings
from jaxval._version import __version__

_BAD_INPUT, _OUR_FAULT, _INTERRUPTED, _PIPE_CLOSED = 2, 1, 130, 141
_READING_OPTIONS = {
    "column": ("NAME", "the column to describe"),
    "timezone": ("ZONE", "the clock of time stamps that name none, such as Europe/Berlin"),
    "by": ("NAME", "the column that tells turbines or areas apart"),
    "combine": ("HOW", "mean, median or sum: how the groups of --by become one value"),
    "duplicates": ("HOW", "mean, first or last: the value to use where a time stamp repeats"),
    "stamps": ("END", "start or end: which end of its interval a time stamp marks"),
    "time_column": ("NAME", "the column of time stamps"),
    "date_order": ("ORDER", "day-first, month-first or year-first"),
    "decimal": ("MARK", "the decimal mark, . or ,"),
    "sheet": ("NAME", "the sheet of a workbook, or the file in a zip archive"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    parser = _parser()
    options = parser.parse_args(arguments)
    if "command" not in options:
        parser.print_help()
        return 0
    from jaxval.report._terminal import print_to_stderr

    status, message = 0, ""
    with collect_warnings() as warnings:
        try:
            options.command(options, warnings)
            sys.stdout.flush()
        except InputError as error:
            status, message = _BAD_INPUT, str(error)
        except MemoryError:
            status, message = _BAD_INPUT, "memory ran out. Use a shorter period, or a smaller valuation.chunk."
        except KeyboardInterrupt:
            status, message = _INTERRUPTED, "interrupted."
        except BrokenPipeError:
            # Python flushes once more on leaving, which would fail again.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return _PIPE_CLOSED
        except Exception as error:
            if os.environ.get("JAXVAL_DEBUG"):
                raise
            status = _BAD_INPUT if isinstance(error, OSError) else _OUR_FAULT
            advice = "" if status == _BAD_INPUT else "\nThis is a fault in jaxval. Set JAXVAL_DEBUG=1 to see where."
            message = f"{type(error).__name__}: {error}{advice}"
    for sentence in warnings:
        print_to_stderr("warning", sentence)
    if message:
        print_to_stderr("error", message)
    return status


def _parser() -> argparse.ArgumentParser:
    from jaxval.studies._examples import examples

    shipped = f"Examples: {', '.join(examples())}."
    parser = argparse.ArgumentParser(
        prog="jaxval",
        description="Value energy assets under uncertainty.",
        epilog="Try `jaxval run gas-plant`, then `jaxval init gas-plant` for a case to edit.",
    )
    parser.add_argument("--version", action="version", version=f"jaxval {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND")

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=description, epilog=epilog, allow_abbrev=False)

    run = command("run", "run a case and print its result", shipped)
    run.set_defaults(command=_run)
    run.add_argument("case", metavar="CASE", help="a TOML file, an example's name, or a saved result.json to repeat")
    run.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="override a dotted case key")
    run.add_argument("--out", type=Path, metavar="DIR", help="write the report, result, model and tables here")
    run.add_argument("--save-paths", type=int, default=0, metavar="N", help="with --out, write N simulated paths too")
    run.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
    cluster = run.add_argument_group("several machines")
    cluster.add_argument("--distributed", action="store_true", help="share the paths among several processes")
    cluster.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    cluster.add_argument("--processes", type=int, metavar="N", help="how many processes take part")
    cluster.add_argument("--process-id", type=int, metavar="I", help="which of them this is, from 0")

    init = command("init", "write an example's case and data, to start from", shipped)
    init.set_defaults(command=_init)
    init.add_argument("example", metavar="EXAMPLE", help="the example to copy")
    init.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="by default, a folder named as the example")

    inspect = command("inspect", "show how a data file is understood", "Each option is also a key of a series.")
    inspect.set_defaults(command=_inspect)
    inspect.add_argument("file", nargs="+", metavar="FILE", help="a data file, or several that make one series")
    for key, (metavar, summary) in _READING_OPTIONS.items():
        inspect.add_argument(f"--{key.replace('_', '-')}", metavar=metavar, help=summary)
    inspect.add_argument("--where", action="append", default=[], metavar="COLUMN=VALUE", help="keep only these rows")
    inspect.add_argument("--missing", action="append", metavar="MARKER", help="a further marker of missing values")
    inspect.add_argument("--json", action="store_true", help="print one JSON object instead of the summary")
    return parser


def _run(options: argparse.Namespace, warnings: list[str]) -> None:
    from jaxval.studies._keys import parse_setting

    settings = dict(map(parse_setting, options.set))
    cluster = options.coordinator, options.processes, options.process_id
    if not options.distributed and any(option is not None for option in cluster):
        raise InputError("--coordinator, --processes and --process-id need --distributed. Add it.")
    if options.save_paths < 0 or (options.save_paths and not options.out):
        raise InputError("--save-paths needs a positive number, and --out DIR to write the paths to.")

    from jaxval._compilation_cache import use_compilation_cache
    from jaxval._progress import report_progress
    from jaxval.engine._devices import use_all_cores
    from jaxval.report._save import check_writable, save
    from jaxval.report._terminal import print_summary, showing_progress
    from jaxval.studies._run import run
    from jaxval.studies._saved import as_json, result_document

    use_all_cores()
    use_compilation_cache()
    with _stdout_kept_clean(), contextlib.ExitStack() as stack:
        leads = True
        if options.distributed:
            from jaxval.engine._distributed import joined

            leads = stack.enter_context(joined(*cluster))
        if leads:
            stack.enter_context(showing_progress())
            if options.out:
                check_writable(options.out.expanduser())
        result = run(options.case, settings)
        if not leads:
            warnings.clear()
            return
        if options.out:
            report_progress("Writing the results")
            save(result, options.out, options.save_paths)
    if options.json:
        sys.stdout.write(as_json(result_document(result)))
    else:
        print_summary(result)
    if options.out:
        sys.stdout.flush()
        print(f"Results are in {options.out}. Open {options.out / 'report.html'} to read them.", file=sys.stderr)


@contextlib.contextmanager
def _stdout_kept_clean() -> Iterator[None]:
    """Send to standard error whatever a library prints, native code included."""
    sys.stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(original, 1)
        os.close(original)


def _init(options: argparse.Namespace, warnings: list[str]) -> None:
    from jaxval.studies._examples import copy_example

    case = copy_example(options.example, options.folder or Path(options.example))
    print(f"Wrote {case}. Edit it, then: jaxval run {case} --out results")


def _inspect(options: argparse.Namespace, warnings: list[str]) -> None:
    from jaxval.data._inspect import inspect_file
    from jaxval.report._terminal import print_inspection

    settings = {key: getattr(options, key) for key in [*_READING_OPTIONS, "missing"]}
    if not all("=" in condition for condition in options.where):
        raise InputError("--where takes COLUMN=VALUE, as in --where PriceArea=DK1.")
    where = dict(condition.split("=", 1) for condition in options.where)
    found = inspect_file(options.file, where=where or None, **settings)
    if options.json:
        print(json.dumps(found | {"warnings": warnings}, indent=2, allow_nan=False))
    else:
        print_inspection(found)
