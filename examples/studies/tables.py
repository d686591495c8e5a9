"""Whether the intervals of a paper's tables cover the truth as often as they say."""

from collections import defaultdict

import numpy as np
import pandas as pd
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table
from scipy.optimize import linear_sum_assignment
from scipy.special import expit, ndtr, softmax

from distcptd import CPTDClassifier, Dataset, describe, distal, infer, marginal_effects, stability

# The gate's intercepts, and its slopes on age and on sex.
GATE = np.array([[0.0, -0.6, -1.1], [0.0, 0.7, -0.4], [0.0, -0.3, 0.6]])
FEW = np.array([[-1] * 8, [1, 1, 1, 1, 1, -1, -1, 0], [-1, -1, 0, 1, 1, 1, 1, 1]])
EVENT = "n_present(y0, y1, y2, y3, y4) >= 3"
N_STRATA, CLUSTER_SIZE = 50, 30
DESIGNS = ("simple", "clusters", "replicate weights", "two steps", "1,000 labels")


def chances(design):
    """Return each component's probabilities (3, M)."""
    if design != "1,000 labels":
        return expit((1.0 if design == "two steps" else 1.4) * FEW - 0.2)
    rng = np.random.default_rng(0)
    base = np.sort(rng.normal(-5.6, 1.1, 1000))[::-1]
    return expit(base + 0.8 * rng.standard_normal((3, 1000)))


def delta(age, sex):
    return softmax(np.column_stack([np.ones(len(age)), age, sex + 0 * age]) @ GATE, axis=1)


def expected_outcomes(age, sex):
    """Return the mean cost and the chance of death (n, 3) in each component."""
    age, sex = age[:, None], sex[:, None]
    cost = np.array([0, 2, 1]) + age * [1, 1.5, 0.5] + 0.3 * age**2 + 0.5 * sex
    return cost, expit(np.array([-2, -1, -1.5]) + 0.6 * age + 0.3 * sex)


def people(rng, design, n_rows):
    """In a survey, a cluster's people are alike in age and in luck, and weights vary."""
    size = CLUSTER_SIZE if design in DESIGNS[1:3] else 1

    def normal():
        shared = rng.standard_normal(n_rows // size).repeat(size)
        return 0.3 * shared + 0.91**0.5 * rng.standard_normal(n_rows)

    age, sex, rows = normal(), rng.integers(2, size=n_rows), np.arange(n_rows)
    kind = (delta(age, sex).cumsum(axis=1)[:, :2] < ndtr(normal())[:, None]).sum(axis=1)
    p = chances(design)[kind]
    table = pd.DataFrame((rng.random(p.shape) < p).astype(np.int8)).add_prefix("y")
    cost, risk = (values[rows, kind] for values in expected_outcomes(age, sex))
    return table.assign(
        age=age,
        sex=np.array(["F", "M"])[sex],
        cost=cost + 2 * normal(),
        died=(rng.random(n_rows) < risk).astype(int),
        stratum=rows // size // 2,
        psu=rows // size % 2,
        w=rng.uniform(1, 3, n_rows),
    )


def truth(design):
    """Return the true figures, with the components on the last axis."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    age, sex, weight = np.tile(nodes, 2), np.repeat([0, 1], 60), np.tile(weights, 2)
    weight, p, d = weight / weight.sum(), chances(design), delta(age, sex)
    share = weight @ d
    members = weight[:, None] * d / share
    changes = (
        (delta(age + 1e-5, sex) - delta(age - 1e-5, sex)) / 2e-5,
        delta(age, 1) - delta(age, 0),
    )
    effects = weight @ np.array(changes)
    counts = [np.poly(-q / (1 - q)) * np.prod(1 - q) for q in p[:, :5]]
    outcomes = np.array(expected_outcomes(age, sex))
    return {
        "share": share,
        "effects": effects,
        "event": effects @ np.array(counts)[:, 3:].sum(axis=1),
        "means": np.array([age @ members, sex @ members, *(outcomes * members).sum(axis=1)]),
        "adjusted": weight @ outcomes,
        "probability": p.T,
        "overall": (share @ p)[:, None] + 0 * share,
        "observed_expected": (p / (share @ p)).T,
        "exclusivity": (share[:, None] * p / (share @ p)).T,
    }


def with_design(table, design):
    """Return the table, its weight, and the arguments that state its design."""
    if design == "clusters":
        return table, "w", {"clusters": "psu", "strata": "stratum"}
    if design != "replicate weights":
        return table, None, {}
    is_own = table.stratum.to_numpy()[:, None] == table.stratum.unique()
    factors = np.where(is_own, 2 * table.psu.to_numpy()[:, None], 1)
    weights = pd.DataFrame(factors * table.w.to_numpy()[:, None]).add_prefix("rw")
    return table.join(weights), "w", {"replicate_weights": "rw*", "replicate_method": "jk2"}


def fitted(table, weight, design):
    model = CPTDClassifier(3, 0, n_init=2, **ONE_CORE)
    if design == "two steps":
        model.fit(Dataset(table, "y*", predictors=[]))
        model.set_params(warm_start=True, fix_profiles=True)
    else:
        model.set_params(gating=True, gate_only="*")
    return model.fit(Dataset(table, "y*", predictors=["age", "sex"], weight=weight))


def replicate(design, seed, n_rows):
    """Return the share of the intervals that cover, for each kind of figure."""
    table = people(np.random.default_rng(seed), design, n_rows)
    table, weight, options = with_design(table, design)
    model, data, true = fitted(table, weight, design), Dataset(table), truth(design)
    found = {}

    def check(name, rows, values, low="low", high="high"):
        values = np.ravel(values)
        found[name] = np.mean((rows[low].to_numpy() <= values) & (values <= rows[high].to_numpy()))

    described = describe(model, data, variables=["age", "sex", "cost", "died"], **options)
    profiles = pd.DataFrame(described.tables["profiles"]).query("level == '1'")
    responses = profiles.response.str[1:].astype(int).to_numpy()[::3]
    estimates = profiles.probability.to_numpy().reshape(-1, 3)
    _, order = linear_sum_assignment(
        -np.sqrt(estimates).T @ np.sqrt(true["probability"][responses])
    )
    check("describe: shares", pd.DataFrame(described.tables["components"]), true["share"][order])
    check("describe: means", pd.DataFrame(described).query("level != 'F'"), true["means"][:, order])
    for name in ("probability", "overall", "observed_expected", "exclusivity"):
        values = true[name][responses][:, order]
        check(f"profiles: {name}", profiles, values, f"{name}_low", f"{name}_high")
    adjusted = distal(model, data, outcomes=["cost", "died"], adjust=["age", "sex"], **options)
    means = true["adjusted"][:, order]
    check("distal: adjusted", pd.DataFrame(adjusted), means)
    differences = means[:, [1, 2, 2]] - means[:, [0, 0, 1]]
    check("distal: contrasts", pd.DataFrame(adjusted.tables["contrasts"]), differences)
    chosen = responses[:50]
    effects = marginal_effects(model, data, responses=[f"y{m}" for m in chosen], **options)
    of_responses = true["effects"] @ true["probability"][chosen].T
    check("effects: responses", pd.DataFrame(effects).query("level == '1'"), of_responses)
    for name, of, values in (
        ("components", "components", true["effects"][:, order]),
        ("event", EVENT, true["event"]),
    ):
        check(
            f"effects: {name}",
            pd.DataFrame(marginal_effects(model, data, of=of, **options)),
            values,
        )
    if design in ("replicate weights", "two steps"):
        gate = pd.DataFrame(infer(model, data, **options)).query("kind == 'gate'")
        check("infer: the gate", gate, GATE[:, order[1:]] - GATE[:, order[:1]])
    return found


def resampled(seed):
    """Return one run's intervals, on one of three tables."""
    table = people(np.random.default_rng(seed % 3), "two steps", 600 * (1 + seed % 3))
    data = Dataset(table, "y*", predictors=[])
    model = CPTDClassifier(3, 0, n_init=2, **ONE_CORE).fit(data)
    return pd.DataFrame(stability(model, data, random_state=seed)).assign(table=seed % 3, seed=seed)


def study_stability(count):
    """Its intervals are for the figures that very many resamples would give."""
    runs = pd.concat(on_ray(resampled, [(seed,) for seed in range(count)]), ignore_index=True)
    rows = []
    for name in ("recovered", "overlap"):
        true = runs.groupby(["table", "component"])[name].transform("mean")
        hits = (runs[f"{name}_low"] <= true) & (true <= runs[f"{name}_high"])
        rows.append([f"stability: {name}", mean_and_error(hits.groupby(runs.seed).mean())])
    print_table(["", "covered"], rows)


def main():
    flags = parser(__doc__, replicates=200)
    flags.add_argument("--only", choices=[*DESIGNS, "stability"], action="append")
    flags.add_argument("--rows", type=int, default=2 * N_STRATA * CLUSTER_SIZE)
    given = flags.parse_args()
    chosen = given.only or [*DESIGNS, "stability"]
    cells = defaultdict(dict)
    designs = [design for design in DESIGNS if design in chosen]
    for design in designs:
        calls = [(design, seed, given.rows) for seed in range(given.replicates)]
        found = pd.DataFrame(on_ray(replicate, calls))
        for name in found:
            cells[name][design] = mean_and_error(found[name])
    print_table(["", *designs], [[n, *(c.get(d, "") for d in designs)] for n, c in cells.items()])
    if "stability" in chosen:
        study_stability(given.replicates)


if __name__ == "__main__":
    main()
