"""Minimizing a quadratic model plus a group elastic net, one predictor at a time.

The model's Hessian is ``gram`` ⊗ diag(``curvature``). Arrays that are read as vectors must have
space for a whole last one, which is filled with zeros.
"""

import numpy as np

from distcptd.compiled.jit import compiled_as_written, inlined
from distcptd.compiled.simd import (
    filled,
    load,
    load_half,
    multiply_add,
    n_lanes,
    store,
    store_totals,
    total,
    zero_half,
)

# A shared part keeps at least this fraction of the loss's curvature, which bounds its step.
_LEAST_FRACTION = 1e-3


@inlined
def _minimize_group(workspace: np.ndarray, count: int, lasso: float) -> None:
    """Set ``workspace[0]`` to the b that minimizes Σ (curvature·b²/2 - linear·b) + lasso·‖b‖.

    ``workspace`` has ``count`` linear terms, and below them the curvatures. The minimum is at
    b = linear·ν / (curvature·ν + lasso), where ν = ‖b‖ solves one scalar equation. Newton's method
    on its reciprocal form rises to the root in a few steps. With equal curvatures, this is eq. 20.
    """
    store(workspace, 0, count, filled(workspace, 0))
    store(workspace, 1, count, filled(workspace, 1))
    squares = weighted = filled(workspace, 0)
    for k in range(0, count, n_lanes(workspace)):
        term = load(workspace, 0, k) * load(workspace, 0, k)
        squares += term
        weighted = multiply_add(term, load(workspace, 1, k), weighted)
    square = total(squares)
    norm = 0.0
    if square > lasso * lasso:
        norm = (np.sqrt(square) - lasso) * square / total(weighted)
    unsolved = norm > 0 and lasso > 0 and count > 1
    while unsolved:
        values = derivatives = filled(workspace, 0)
        for k in range(0, count, n_lanes(workspace)):
            inverse = 1 / multiply_add(load(workspace, 1, k), norm, lasso)
            term = load(workspace, 0, k) * inverse
            values = multiply_add(term, term, values)
            derivatives = multiply_add(term * term, load(workspace, 1, k) * inverse, derivatives)
        step = total(values) * (np.sqrt(total(values)) - 1) / total(derivatives)
        norm += step
        unsolved = step > 1e-7 * norm  # convergence is quadratic: the error is then about 1e-14
    for k in range(0, count, n_lanes(workspace)):
        denominator = multiply_add(load(workspace, 1, k), norm, lasso if norm else 1.0)
        store(workspace, 0, k, load(workspace, 0, k) * norm / denominator)


@compiled_as_written
def norms_after_a_step(
    theta: np.ndarray,
    gradient: np.ndarray,
    curvature: np.ndarray,
    term_edges: np.ndarray,
    group_edges: np.ndarray,
    lasso: np.ndarray,
    ridge: np.ndarray,
    workspace: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Write each group's norm after a proximal step with a ``curvature`` for each coefficient."""
    for j in range(len(term_edges) - 1):
        for g in range(len(group_edges) - 1):
            place = 0
            for row in range(term_edges[j], term_edges[j + 1]):
                for k in range(np.uintp(group_edges[g]), np.uintp(group_edges[g + 1])):
                    workspace[0, place] = curvature[row, k] * theta[row, k] - gradient[row, k]
                    workspace[1, place] = curvature[row, k] + ridge[j, g]
                    place += 1
            _minimize_group(workspace, place, lasso[j, g])
            square = 0.0
            for k in range(place):
                square += workspace[0, k] * workspace[0, k]
            norms[j, g] = np.sqrt(square)


@inlined
def _couple(
    gram: np.ndarray, change: np.ndarray, first: int, n_terms: int, width: int, coupling: np.ndarray
) -> None:
    """Multiply the steps so far by one predictor's rows of ``gram``, into ``coupling``."""
    for a in range(n_terms):
        for k in range(0, width, 4):
            s0 = s1 = s2 = s3 = zero_half(gram)
            for i in range(0, gram.shape[1], n_lanes(gram) // 2):
                own = load_half(gram, first + a - 1, i)
                s0 = multiply_add(own, load_half(change, k, i), s0)
                s1 = multiply_add(own, load_half(change, k + 1, i), s1)
                s2 = multiply_add(own, load_half(change, k + 2, i), s2)
                s3 = multiply_add(own, load_half(change, k + 3, i), s3)
            store_totals(coupling, a, k, s0, s1, s2, s3)


@compiled_as_written
def block_coordinate_descent(
    theta: np.ndarray,
    gradient: np.ndarray,
    gram: np.ndarray,
    lipschitz: np.ndarray,
    curvature: np.ndarray,
    n_sweeps: int,
    term_edges: np.ndarray,
    group_edges: np.ndarray,
    lasso: np.ndarray,
    ridge: np.ndarray,
    change: np.ndarray,
    coupling: np.ndarray,
    workspace: np.ndarray,
) -> None:
    """Update one predictor's rows of ``theta`` at a time, in sweeps forwards and backwards.

    Parameters
    ----------
    change
        Zeros, which become the transposed step. They have the type and the width of ``gram``, or
        a column for each row of ``theta`` if ``gram`` is empty.
    coupling
        Zeros of that type, with a row for each term of one predictor.
    workspace
        Two rows for the coefficients of one group.
    """
    most_progress = 0.0
    for sweep in range(n_sweeps):
        progress = 0.0
        for visit in range(len(lipschitz)):
            j = len(lipschitz) - 1 - visit if sweep & 1 else visit
            first = term_edges[j]
            n_terms = term_edges[j + 1] - first
            if len(gram):
                _couple(gram, change, first, n_terms, len(curvature), coupling)
            for g in range(len(group_edges) - 1):
                place = 0
                for a in range(n_terms):
                    for k in range(group_edges[g], group_edges[g + 1]):
                        from_others = lipschitz[j] * theta[first + a, k] - coupling[a, k]
                        workspace[0, place] = curvature[k] * from_others - gradient[first + a, k]
                        workspace[1, place] = curvature[k] * lipschitz[j] + ridge[j, g]
                        place += 1
                _minimize_group(workspace, place, lasso[j, g])
                place = 0
                for row in range(first, first + n_terms):
                    for k in range(group_edges[g], group_edges[g + 1]):
                        step = workspace[0, place] - theta[row, k]
                        progress += curvature[k] * step * step
                        change[k, row - 1] += step
                        theta[row, k] = workspace[0, place]
                        place += 1
        if progress > most_progress:
            most_progress = progress
        if sweep & 1 and progress <= 1e-4 * most_progress:
            break


@inlined
def _norm_curvatures(
    rows: np.ndarray, edges: np.ndarray, lasso: np.ndarray, ridge: np.ndarray, out: np.ndarray
) -> None:
    """Write for each column the curvature of a parabola that touches its group's penalty."""
    for g in range(len(edges) - 1):
        square = 0.0
        for a in range(len(rows)):
            for k in range(np.uintp(edges[g]), np.uintp(edges[g + 1])):
                square += rows[a, k] * rows[a, k]
        out[edges[g] : edges[g + 1]] = ridge[g] + lasso[g] / max(np.sqrt(square), 1e-200)


@compiled_as_written
def descent_with_shared_part(
    theta: np.ndarray,
    gradient: np.ndarray,
    gram: np.ndarray,
    lipschitz: np.ndarray,
    curvature: np.ndarray,
    n_sweeps: int,
    term_edges: np.ndarray,
    group_edges: np.ndarray,
    lasso: np.ndarray,
    ridge: np.ndarray,
    shared_start: int,
    shared_stop: int,
    change: np.ndarray,
    coupling: np.ndarray,
    workspace: np.ndarray,
    of_norms: np.ndarray,
) -> None:
    """As :func:`block_coordinate_descent`, where some columns are added to every component's.

    The loss cannot tell a shared part from equal deviations, so updating each in turn would crawl.
    The shared part therefore takes the step that is best if the deviations follow it, with a
    parabola in place of their penalty. They are then updated exactly.

    Parameters
    ----------
    shared_start, shared_stop
        The columns of the shared part. Those before them are the components' deviations.
    of_norms
        A workspace for ``shared_start`` numbers.
    """
    n_levels = shared_stop - shared_start
    rank = shared_start // n_levels
    n_groups = len(group_edges) - 1
    n_own = 0
    while group_edges[n_own] < shared_start:
        n_own += 1
    most_progress = 0.0
    for sweep in range(n_sweeps):
        progress = 0.0
        for visit in range(len(lipschitz)):
            j = len(lipschitz) - 1 - visit if sweep & 1 else visit
            first = term_edges[j]
            n_terms = term_edges[j + 1] - first
            if len(gram):
                _couple(gram, change, first, n_terms, len(curvature), coupling)
            else:
                coupling[:] = 0
            rows = theta[first : first + n_terms]
            _norm_curvatures(rows, group_edges[: n_own + 1], lasso[j], ridge[j], of_norms)
            for turn in range(n_groups):
                g = (n_own + turn) % n_groups  # the shared part goes first
                low = group_edges[g]
                size = group_edges[g + 1] - low
                is_shared = shared_start <= low < shared_stop
                # The group is added to these runs of total coefficients, n_levels apart.
                start, n_runs = (low - shared_start, rank) if is_shared else (low, 1)
                for a in range(n_terms):
                    slope = workspace[0, a * size : (a + 1) * size]
                    second = workspace[1, a * size : (a + 1) * size]
                    row, of_row, coupled = rows[a], gradient[first + a], coupling[a]
                    for k in range(size):
                        slope[k] = of_row[np.uintp(low + k)]
                        second[k] = 0
                    for run in range(n_runs):
                        for k in range(size):
                            own = np.uintp(start + run * n_levels + k)
                            of_loss = curvature[own] * lipschitz[j]
                            from_steps = curvature[own] * coupled[own]
                            if is_shared:
                                follows = of_loss / (of_loss + of_norms[own])
                                of_own = from_steps + of_row[own] + of_norms[own] * row[own]
                                slope[k] += from_steps - follows * of_own
                                second[k] += follows * of_norms[own] + _LEAST_FRACTION * of_loss
                            else:
                                slope[k] += from_steps
                                second[k] += of_loss
                    for k in range(size):
                        slope[k] = second[k] * row[np.uintp(low + k)] - slope[k]
                        second[k] += ridge[j, g]
                _minimize_group(workspace, n_terms * size, lasso[j, g])
                for a in range(n_terms):
                    for k in range(size):
                        step = workspace[0, a * size + k] - rows[a, low + k]
                        if step != 0:
                            rows[a, low + k] = workspace[0, a * size + k]
                            for run in range(n_runs):
                                own = np.uintp(start + run * n_levels + k)
                                progress += curvature[own] * step * step
                                change[own, first + a - 1] += step
                                coupling[a, own] += lipschitz[j] * step
        if progress > most_progress:
            most_progress = progress
        if sweep & 1 and progress <= 1e-4 * most_progress:
            break
