"""A paragraph of methods for a paper, filled in from the model."""

from collections.abc import Iterator, Sequence

import numpy as np

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.errors import counted, listing
from distcptd.report.findings import Findings
from distcptd.results.analyses.ranks import best_ranks
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import described_covariance
from distcptd.results.profile_map import n_directions
from distcptd.version import __version__

_PENALTIES = {
    "global": "a group-lasso penalty on each predictor",
    "local": "a group-lasso penalty on each predictor in each component",
    "entrywise": "a lasso penalty on each coefficient",
}


def _named(names: Sequence[str]) -> str:
    *others, last = names
    return f"{listing(others)} and {last}" if 0 < len(others) < 8 else listing(names)


def _people(model: FittedModel) -> Iterator[str]:
    settings = model.settings
    if settings.subject and not settings.time:
        yield "All observations of a person were in one component."
    if settings.time:
        own = "a matrix for each step" if settings.transitions == "by_step" else "one matrix"
        yield (
            f"A person's component followed a Markov chain over {len(model.times):,} times "
            f"({settings.time}), with {own}. Times that a person missed were summed out."
        )
    if settings.absorbing:
        yield f"One more state, {settings.absorbing}, was observed and absorbing."


def _model(model: FittedModel) -> Iterator[str]:
    encoding, settings = model.encoding, model.settings
    rank = model.mixture.effective_rank
    rows = counted(model.statistics.n_rows, "observation")
    if described := model.rows.described():
        rows += f" ({described})"
    if n_people := model.statistics.n_people:
        rows += f" of {n_people:,} people"
    responses = counted(len(encoding.responses), "categorical response")
    predictors = counted(len(encoding.predictors), "predictor")
    if not encoding.predictors:
        classes = counted(rank, "latent class", "es")
        yield f"We fitted a model with {classes} to {responses} in {rows}."
    elif rank == 1:
        regressions = f"multinomial logistic regressions of {responses} on {predictors}"
        yield f"We fitted {regressions} to {rows}."
    else:
        yield (
            f"We modelled the joint distribution of {responses} given {predictors} in {rows} by a "
            "conditional probability tensor decomposition (Molstad and Zhang): a mixture of "
            f"{rank} components, within which the responses are independent and follow multinomial "
            "logistic regressions."
        )
    if settings.gating and rank > 1 and encoding.predictors:
        yield "The components' shares followed a multinomial logistic regression on the predictors."
    yield from _people(model)
    alone = (
        "{} did not act on the responses." if settings.time else "{} acted on those shares alone."
    )
    sentences = [
        (settings.transition_predictors, "The odds of moving rather than staying depended on {}."),
        (settings.gate_only if rank > 1 else None, alone),
        (settings.shared if rank > 1 else None, "{} had the same effects in all components."),
        (settings.ordinal, "{} had adjacent-category logits."),
        (
            [effect.sources[0].name for effect in encoding.derived if isinstance(effect, Curve)],
            f"{{}} could act through natural cubic splines with up to {settings.n_knots} knots.",
        ),
        (
            [effect.name for effect in encoding.derived if isinstance(effect, Interaction)],
            "The candidate interactions were {}.",
        ),
    ]
    yield from (sentence.format(_named(list(names))) for names, sentence in sentences if names)


def _fit(model: FittedModel, is_refitted: bool) -> Iterator[str]:
    settings = model.settings
    rank = model.mixture.effective_rank
    software = f"distcptd {__version__}"
    if not len(model.statistics.history):
        return
    how = (
        "penalized maximum likelihood"
        if settings.profile_lam and rank > 1
        else "maximum likelihood"
    )
    if settings.fix_profiles and settings.gate_lam:
        how += (
            f" with a group-lasso penalty on the shares' regression (λ = {settings.gate_lam:.3g})"
        )
    if settings.lam and model.encoding.predictors:
        ridge = f", {1 - settings.l1_ratio:.0%} of it a ridge" if settings.l1_ratio < 1 else ""
        predictors = counted(len(model.encoding.predictors), "predictor")
        how += f" with {_PENALTIES[settings.penalty]} (λ = {settings.lam:.3g}{ridge})"
        how += f", which kept {len(model.selected):,} of {predictors}"
    yield f"Parameters were estimated in {software} by {how}."
    if settings.deviation_factor and settings.lam and rank > 1:
        yield (
            "Each effect was a shared part plus deviations for the components, which had "
            f"{settings.deviation_factor:.3g} times the penalty."
        )
    if settings.profile_lam and rank > 1:
        yield (
            "The nuclear norm of the components' centred intercepts was penalized with a weight of "
            f"{settings.profile_lam:.3g}, which left {counted(n_directions(model), 'direction')}."
        )
    if settings.smoothing and not (is_refitted and how == "maximum likelihood"):
        noun = "observation" if settings.smoothing == 1 else "observations"
        yield f"A prior worth {settings.smoothing:g} {noun} kept the intercepts finite."
    if first := model.statistics.first_fit:
        yield (
            f"The components were those of an earlier fit to {first.n_rows:,} observations. They "
            "were held fixed while their shares were related to the predictors (Bakk and Kuha)."
        )
    elif rank > 1:
        starts = counted(settings.n_init, "fresh start")
        yield f"The EM algorithm began from the best point of a search with {starts}."
    yield "Missing responses were taken as missing at random."
    if any(
        text.startswith("Missing predictors were imputed") for text in model.statistics.warnings
    ):
        yield "A missing number was replaced by its mean, and a missing category formed a level."
    if model.rows.missing == "drop":
        yield "Observations with a missing predictor were left out."


def _choice(results: np.ndarray | None, found: Findings) -> Iterator[str]:
    if results is not None:
        judge = "held-out deviance" if np.isfinite(results["validation_loss"]).any() else "BIC"
        ranks = _named([str(rank) for rank in np.unique(results["rank"])])
        yield f"The number of components (from {ranks}) and λ were chosen by {judge}."
    if found.ranks is not None:
        rows = list(found.ranks)
        is_tested = any(row["n_replicates"] for row in rows)
        test = ", and by the bootstrap likelihood-ratio test" if is_tested else ""
        best = best_ranks(rows)["bic"]
        ending = f"BIC was least with {best}" if best else "none was identified"
        which = "Other models" if found.of_other_ranks else "Models"
        yield (
            f"{which} with {rows[0]['rank']} to {rows[-1]['rank']} components were compared by "
            f"information criteria{test}; {ending}."
        )


def _analyses(model: FittedModel, found: Findings) -> Iterator[str]:
    if found.diagnosis is not None and len(found.diagnosis):
        n_related = int((found.diagnosis["p_adjusted"] < 0.05).sum())
        n_pairs = found.diagnosis.statistics["n_pairs"]
        at_least = "at least " if len(found.diagnosis) < n_pairs else ""
        yield (
            "Independence within components was checked by a score test for each pair of "
            f"responses; {at_least}{n_related:,} of "
            f"{n_pairs:,} were significant at 5% after Holm's correction."
        )
    if found.diagnosis is not None and (count := found.diagnosis.statistics["n_direct_effects"]):
        tests = found.diagnosis.tables["invariance"]
        yield (
            "Measurement invariance was checked by a score test for each direct effect of a "
            f"predictor on a response; {'at least ' if len(tests) < count else ''}"
            f"{(tests['p_adjusted'] < 0.05).sum():,} of {count:,} were significant."
        )
    if found.description is not None:
        yield "Members were described with their posterior probabilities as weights."
    if found.outcomes is not None:
        adjust = found.outcomes.statistics["adjust"]
        how = f", and standardized over {_named(adjust)} by regression" if adjust else ""
        yield f"Outcomes were related to the components by the BCH method{how}."
    if found.stability is not None:
        figures = found.stability.statistics
        yield (
            f"In {figures['n_replicates']} bootstrap resamples, each with a search of its own, "
            f"the mean adjusted Rand index was {figures['adjusted_rand_index']:.2f}."
        )
    if found.inference is not None:
        figures = found.inference.statistics
        if figures["split"]:
            yield (
                f"For inference, a random {figures['split']:.0%} of the sample selected the "
                f"predictors, and the other {figures['n_rows']:,} observations estimated their "
                "effects without a penalty."
            )
        sampling = f" ({figures['sampling']})" if figures["sampling"] else ""
        yield f"Standard errors are from {described_covariance(figures)}{sampling}."
    elif model.settings.lam and len(model.selected):
        yield "The odds ratios are shrunk by the penalty, and are reported without intervals."


def methods_paragraph(model: FittedModel, results: np.ndarray | None, found: Findings) -> str:
    """Say how the model was fitted, chosen and checked."""
    return " ".join(
        [
            *_model(model),
            *_fit(model, found.inference is not None),
            *_choice(results, found),
            *_analyses(model, found),
        ]
    )
