"""The few directions along which many components differ most."""

from typing import NamedTuple

import numpy as np

from distcptd.model.spectrum import Spectrum
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import levels_to_show

# More components than this are not read one by one. Only so many of the largest then are.
MANY_COMPONENTS, LARGEST_COMPONENTS = 32, 8


def needs_a_map(model: FittedModel) -> bool:
    """Whether the components are better read along their directions than as classes."""
    rank = model.mixture.effective_rank
    return rank > (1 if model.settings.profile_lam else MANY_COMPONENTS)


def intercepts_at_the_mean(model: FittedModel) -> np.ndarray:
    """Return (effective rank, C): the intercepts at the columns' mean, which the norm acts on."""
    mixture = model.mixture
    at_mean = mixture.intercept + np.tensordot(model.mean, mixture.coef, 1)
    return np.asarray(at_mean[: mixture.effective_rank])


def n_directions(model: FittedModel) -> int:
    """Count the dimensions that the components' profiles span about their mean."""
    return len(Spectrum.of_profiles(intercepts_at_the_mean(model)).values)


class ProfileMap(NamedTuple):
    """The principal components of the profiles, in which a component counts by its δ.

    A component's logits differ from the mean's by its ``scores`` times the ``loadings``.

    Attributes
    ----------
    scores : (effective rank, k)
        They have mean 0 and variance 1.
    levels, loadings : (levels,) and (levels, k)
        The entries of the C axis that are shown, and their logits' change along each direction.
        That of a binary response is in its log odds. The largest of a direction is positive.
    shares : (k,)
        Each direction's part in the profiles' variance.
    """

    scores: np.ndarray
    levels: np.ndarray
    loadings: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(cls, model: FittedModel) -> "ProfileMap":
        profiles, n_levels = intercepts_at_the_mean(model), model.mixture.n_levels
        delta = model.mixture.delta[: len(profiles)]
        root = np.sqrt(delta / delta.sum())[:, None]
        left, values, right = Spectrum.of(root * (profiles - root.T**2 @ profiles))
        levels = levels_to_show(model)
        loadings = (right * values * (1 + (n_levels == 2)).repeat(n_levels)[:, None])[levels]
        signs = np.sign(loadings[np.abs(loadings).argmax(axis=0), np.arange(len(values))])
        return cls(left / root * signs, levels, loadings * signs, values**2 / (values @ values))

    def ends(self, direction: int, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the levels that rise most along a ``direction``, and those that fall most."""
        loadings = self.loadings[:, direction]
        order = np.argsort(-loadings, kind="stable")
        clear = np.abs(loadings).max() / 5
        rising, falling = order[loadings[order] > clear], order[loadings[order] < -clear][::-1]
        return self.levels[rising[:most]], self.levels[falling[:most]]
