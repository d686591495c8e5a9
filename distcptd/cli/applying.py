"""The commands that apply a model to data: predict, score and bootstrap."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from distcptd.cli import output
from distcptd.cli.options import AsJson, Data, Model, Reading, Running, Weight, names, names_option
from distcptd.errors import InputError

Names = list[str] | None


def predict(
    model: Model,
    data: Data,
    out: Annotated[str, Option(help="A .parquet, .csv or .tsv file.", metavar="FILE")],
    reading: Reading,
    running: Running,
    keep: Annotated[
        Names, names_option("Columns to copy; by default those named like an ID.")
    ] = None,
    responses: Annotated[
        Names, names_option("Predict only these, with the others summed out.")
    ] = None,
    given: Annotated[Names, names_option("Responses in DATA to condition on, where known.")] = None,
    impute: Annotated[bool, Option("--impute", help="Fill in the missing responses.")] = False,
    top: Annotated[int | None, Option(help="Write this many outcomes for each row.")] = None,
    proba: Annotated[bool, Option("--proba", help="Add each level's probability.")] = False,
    joint: Annotated[bool, Option("--joint", help="Add each joint outcome's probability.")] = False,
    odds_ratio: Annotated[
        Names, names_option("Add the odds ratios of two responses.", "A,B")
    ] = None,
    responsibilities: Annotated[
        bool, Option("--responsibilities", help="Add P(component | x, y).")
    ] = False,
    log_likelihood: Annotated[bool, Option("--log-likelihood", help="Add log P(y | x).")] = False,
    effects: Annotated[
        Names, names_option("Write these predictors' average effects instead.")
    ] = None,
    weight: Weight = None,
    as_json: AsJson = False,
) -> None:
    """Write each row's most probable responses, in order."""
    from distcptd import checks, storage
    from distcptd.data import roles, schema, writing
    from distcptd.workflow import exporting, inputs, queries
    from distcptd.workflow.effects import average_effects
    from distcptd.workflow.fitted import Fitted

    fitted, where = Fitted.load(model, reading.options), running.placement
    encoding = fitted.encoding
    known = queries.response_indices(fitted, None if impute else names(given))
    chosen = queries.response_indices(fitted, names(responses))
    view = queries.View(chosen, known if impute or given else ())
    pair = queries.response_indices(fitted, names(odds_ratio)) if odds_ratio else ()
    if odds_ratio and (len(pair) != 2 or set(pair) & set(view.given)):
        raise InputError("--odds-ratio takes two responses that are not given.")
    needed = range(len(encoding.responses)) if responsibilities or log_likelihood else view.given
    read = [encoding.response_names[m] for m in needed]
    table = inputs.for_applying(encoding, True, read, reading.dataset(data, weight=weight))
    output.refuse_overwriting(out, table, model)
    writing.check_output(out, reading.options)
    others = (name for name in table.source.kinds if name not in encoding.response_names)
    ids = filter(schema.ID_NAME.fullmatch, others)
    carried = tuple(ids if keep is None else roles.matching(names(keep), table.source, "--keep"))
    table.source.require(carried)
    what = exporting.Export(
        view, carried, exporting.mixed_columns(table, carried),
        None if top is None else checks.whole_number("--top", top, most=10_000),
        proba, joint, pair, responsibilities, log_likelihood,
    )  # fmt: skip
    with running.working() as watch:
        if effects:
            found = average_effects(fitted, table, names(effects), where)
            n_rows = writing.write_tables([writing.from_records(found)], out, reading.options)
        else:
            n_rows = exporting.export(fitted, table, what, out, where, watch)
    if as_json:
        output.print_json({"n_rows": n_rows, "out": storage.shown(out)})
    else:
        print(f"Wrote {n_rows:,} rows to {storage.shown(out)}")


def score(
    model: Model,
    data: Data,
    reading: Reading,
    running: Running,
    weight: Weight = None,
    as_json: AsJson = False,
) -> None:
    """Measure how well a model predicts DATA."""
    from distcptd.workflow import inputs, scoring
    from distcptd.workflow.fitted import Fitted

    fitted, dataset = Fitted.load(model, reading.options), reading.dataset(data, weight=weight)
    table = inputs.for_applying(fitted.encoding, True, fitted.encoding.response_names, dataset)
    with running.working() as watch:
        scores = scoring.score(fitted, table, running.placement, watch)
    if as_json:
        output.print_json(asdict(scores))
    else:
        print(f"rows             {scores.n_rows:,}")
        print(f"log-likelihood   {scores.log_likelihood:,.2f} ({-scores.loss:.4f} a row)")
        print(f"deviance         {scores.deviance:,.2f} ({2 * scores.loss:.4f} a row)")
        print(f"subset accuracy  {scores.subset_accuracy:.4f}")
        print(f"Hamming loss     {scores.hamming_loss:.4f}")


def bootstrap(
    model: Model,
    data: Data,
    reading: Reading,
    running: Running,
    n_replicates: Annotated[int, Option(help="How often to refit.")] = 200,
    level: Annotated[float, Option(help="Of the intervals.")] = 0.95,
    seed: int = 0,
    weight: Weight = None,
    as_json: AsJson = False,
) -> None:
    """Refit to resamples of the training DATA, for uncertainty."""
    from distcptd import checks
    from distcptd.estimators.uncertainty import Bootstrap
    from distcptd.workflow import inputs, resampling
    from distcptd.workflow.fitted import Fitted

    checks.number("level", level, positive=True, most=1)
    fitted, dataset = Fitted.load(model, reading.options), reading.dataset(data, weight=weight)
    table = inputs.for_applying(fitted.encoding, True, fitted.encoding.response_names, dataset)
    with running.working() as watch:
        replicates = resampling.resample(
            fitted, table, n_replicates, seed, running.placement, watch
        )
    result = Bootstrap(fitted, replicates)
    if as_json:
        facts = {"n_replicates": len(result.delta_), "level": level}
        facts_of_delta = {"delta_interval": result.delta_interval(level)}
        output.print_json(
            {**facts, **facts_of_delta, "selection_frequency": result.selection_frequency_}
        )
    else:
        print(result.summary(level))
