"""The command ``simulate``."""

from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import RunFlags, StorageFlags, executing
from distcptd.cli.output import Result
from distcptd.settings.simulation import SimulationSettings


def simulate(
    *,
    out: Annotated[
        str, Option(help="The folder to write the rows and truth.cptd in.", metavar="DIR")
    ],
    n_rows: Annotated[int, Option(help="The number of rows to draw.")],
    values: Annotated[Values, Flags(SimulationSettings)],
    storing: StorageFlags,
    run: RunFlags,
) -> Result:
    """Write simulated rows as Parquet, with the true model."""
    from distcptd import storage
    from distcptd.jobs.simulate import TRUTH_FILE, Simulator, write_simulation

    simulator = Simulator.checked({**values, "n_rows": n_rows})
    with executing(run) as execution:
        n_files = write_simulation(simulator, out, storing["storage_options"], execution)
    contents = output.model_json(simulator.truth) | {"n_rows": n_rows, "n_files": n_files}
    return Result(contents, [f"Wrote {n_rows:,} rows and {TRUTH_FILE} to {storage.shown(out)}"])
