"""The command line. Its modules import the numerical ones only when a command runs."""

import atexit
import gc
import importlib
import os
import signal
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any

import typer

from distcptd.cli.flags import with_flags
from distcptd.errors import ClusterError, DiskFull, InputError, without_controls
from distcptd.interrupts import redelivering
from distcptd.version import __version__

__all__ = ["main"]

_app = typer.Typer(
    help="Regression for many categorical outcomes at once, on data of any size.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
# In the order of --help. Each is a function in the module of the same name.
_COMMANDS = (
    "inspect", "fit", "sweep", "show", "name", "predict", "forecast", "score", "bootstrap",
    "compare_ranks", "diagnose", "stability", "describe", "infer", "effects", "distal", "report",
    "simulate",
)  # fmt: skip
for _name in _COMMANDS:
    _module = importlib.import_module(f"distcptd.cli.commands.{_name}")
    _app.command()(with_flags(getattr(_module, _name)))


def _print_version(asked: bool) -> None:
    if asked:
        print(f"distcptd {__version__}")
        raise typer.Exit


@_app.callback()
def _common(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def _print_warning(message: Any, *_: Any, **__: Any) -> None:
    with suppress(OSError):
        print(without_controls(f"Warning: {message}"), file=sys.stderr)


def main() -> None:
    """Run a command. Exit with 2 for a user's mistake, or 1 if the cluster or machine fails."""
    # Collections among the objects that imports make would take a quarter of a small fit's time.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    warnings.showwarning = _print_warning
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with redelivering():
            _app(prog_name="distcptd")
    except (InputError, ClusterError, MemoryError, OSError) as error:
        if isinstance(error, OSError):  # what could not be printed must not be tried again at exit
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        text = f"Out of memory. {error}" if isinstance(error, MemoryError) else error
        if not isinstance(error, BrokenPipeError):
            with suppress(OSError):
                print(without_controls(f"Error: {text}"), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) and not isinstance(error, DiskFull) else 1)
