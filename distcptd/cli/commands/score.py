"""The command ``score``."""

from dataclasses import asdict

from distcptd.cli import output
from distcptd.cli.options import (
    Data,
    EventFlags,
    Model,
    ReadingFlags,
    RunFlags,
    TableFile,
    executing,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset


def score(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    asked: EventFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Measure how well a model predicts DATA, with calibration and AUC."""
    from distcptd.data.formats import writing
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.jobs.score import calibration, targets_of
    from distcptd.results import model_file

    options = reading["storage_options"]
    fitted = model_file.load(model, options)
    targets = targets_of(fitted, asked["events"])
    dataset = Dataset(data, **reading)
    table = inputs.for_averaging(fitted, Arguments(dataset))
    if out:
        outputs.refuse_overwriting([out], [dataset, model], options)
        writing.check_output(out, options)
    with executing(run) as execution:
        checked, scores = calibration(fitted, table, targets, execution, with_scores=True)
    assert scores is not None
    if out:
        checked.save(out, options)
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
    contents = asdict(scores) | output.rows_json(table.rows) | {"calibration": list(checked)}
    return Result(contents, [text, *checked._sections])
