"""What a release has offered stays. After adding to it: python -m tests.test_interface"""

import inspect
from pathlib import Path

import typer

import distcptd
from distcptd import cli, metrics, report
from distcptd.estimators.uncertainty import Bootstrap

RELEASED = Path(__file__).parent / "stored" / "interface.txt"


def parameters(name, function):
    yield name
    if not (inspect.isclass(function) and issubclass(function, Exception)):
        for place, parameter in enumerate(inspect.signature(function).parameters.values()):
            yield f"{name} {parameter.name}" + f" {place}" * (
                parameter.kind != parameter.KEYWORD_ONLY
            )


def offered():
    public = [
        getattr(module, name) for module in (distcptd, metrics, report) for name in module.__all__
    ]
    for thing in (*public, Bootstrap):
        if thing is not Bootstrap:
            yield from parameters(thing.__name__, thing)
        if thing in (distcptd.CPTDClassifier, distcptd.CPTDClassifierCV, Bootstrap):
            for name, method in inspect.getmembers(thing, inspect.isfunction):
                if name[0] != "_" and method.__module__.startswith("distcptd"):
                    yield from parameters(f"{thing.__name__}.{name}", method)
    for name, command in typer.main.get_command(cli._app).commands.items():
        for flag in command.params:
            yield from (
                f"distcptd {name} {spelling}" for spelling in (*flag.opts, *flag.secondary_opts)
            )


def test_every_released_name_argument_and_flag_is_still_there():
    assert set(RELEASED.read_text().splitlines()) - set(offered()) == set()


if __name__ == "__main__":
    earlier = RELEASED.read_text().splitlines() if RELEASED.exists() else []
    RELEASED.write_text("\n".join(sorted({*earlier, *offered()})) + "\n")
