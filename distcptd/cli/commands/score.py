"""The command ``score``."""

from dataclasses import asdict

from distcptd.cli import output
from distcptd.cli.options import Data, Model, ReadingFlags, RunFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset


def score(model: Model, data: Data, *, reading: ReadingFlags, run: RunFlags) -> Result:
    """Measure how well a model predicts DATA."""
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.score import score
    from distcptd.results import model_file

    fitted = model_file.load(model, reading["storage_options"])
    table = inputs.for_averaging(fitted, Arguments(Dataset(data, **reading)))
    with executing(run) as execution:
        scores = score(fitted, table, execution)
    rows = f"{scores.n_rows:,}"
    if how := table.rows.described():
        rows += f", {how}"
    elif fitted.rows.weight:
        rows += ", unweighted"
    text = (
        f"rows             {rows}\n"
        f"log-likelihood   {scores.log_likelihood:,.2f} ({-scores.loss:.4f} a row)\n"
        f"deviance         {scores.deviance:,.2f} ({2 * scores.loss:.4f} a row)\n"
        f"subset accuracy  {scores.subset_accuracy:.4f}\n"
        f"Hamming loss     {scores.hamming_loss:.4f}"
    )
    return Result(asdict(scores) | output.rows_json(table.rows), [text])
