"""Turn covariates as given into regressors: traits, which no unit changes, and those that vary."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..blocks.arrays import Floats
from ..blocks.block import Block, Blocks, Contents
from .weight_terms import WeightTerms

# Judgements. They decide what is refused or warned of, and enter no estimate.
MOST_CATEGORIES = 200
_FEW_CHANGE = 0.1  # of the units: the covariate may be a trait with slips in it
_FEW_CATEGORIES = 5  # are not taken for ids, however few the units


class TooManyCategoriesError(Exception):
    def __init__(self, covariate: int, categories: int, units: int) -> None:
        super().__init__(covariate, categories, units)
        self.covariate = covariate
        self.categories = categories
        self.units = units


class Term(NamedTuple):
    """One regressor: a covariate, centred and scaled, or the indicator of one of its categories."""

    covariate: int
    category: int | None = None
    centre: float = 0.0
    spread: float = 1.0

    def evaluate(self, values: Floats) -> Floats:
        if self.category is None:
            return (values - self.centre) / self.spread
        return np.where(np.isnan(values), np.nan, values == self.category)


class Codes(NamedTuple):
    n_values: int
    n_units: int


@dataclass(frozen=True)
class Terms:
    """The regressors. Called on a block, they replace its covariates as given."""

    has_unpenalized: bool  # whether blocks get such terms: 1, the traits, then the weights' terms
    n_covariates: int
    traits: tuple[Term, ...]
    varying: tuple[Term, ...]
    constant: tuple[int, ...]  # covariates with one value throughout
    almost_traits: dict[int, int]  # covariates that tell units apart, and how few units change them
    coded_traits: dict[int, Codes]  # numeric traits that take only a few whole values
    weights: WeightTerms | None

    @staticmethod
    def from_blocks(blocks: Blocks, contents: Contents, *, has_unpenalized: bool) -> "Terms":
        categorical = contents.categorical
        profiles = blocks.map_reduce(partial(_profiles, categorical)) if categorical else ()
        traits: list[Term] = []
        varying: list[Term] = []
        constant = []
        almost_traits = {}
        coded_traits = {}
        for covariate, profile in enumerate(profiles):
            if profile.is_almost_trait:
                almost_traits[covariate] = profile.n_changing
            distinct = np.unique(np.concatenate(profile.values))
            if len(distinct) <= 1:
                constant.append(covariate)
                continue
            if categorical[covariate]:
                terms = _indicator_terms(covariate, profile, distinct)
            else:
                terms = [_numeric_term(covariate, profile, distinct)]
                if profile.codes is not None:
                    coded_traits[covariate] = profile.codes
            if profile.varies:
                varying.extend(terms)
            else:
                traits.extend(terms)

        weights = None
        if has_unpenalized and contents.weighted:
            weights = WeightTerms.from_blocks(blocks)
        return Terms(
            has_unpenalized=has_unpenalized,
            n_covariates=len(categorical),
            traits=tuple(traits),
            varying=tuple(varying),
            constant=tuple(constant),
            almost_traits=almost_traits,
            coded_traits=coded_traits,
            weights=weights,
        )

    @property
    def n_required(self) -> int:
        """How many of the unpenalised terms a regression cannot do without."""
        return 1 + len(self.traits)

    @property
    def changes_blocks(self) -> bool:
        return self.has_unpenalized or self.n_covariates > 0

    def __call__(self, block: Block) -> Block:
        unpenalized = self._unpenalized_rows(block) if self.has_unpenalized else None
        return replace(block, traits=unpenalized, covariates=self._varying_values(block))

    def _unpenalized_rows(self, block: Block) -> Floats:
        """(f, n), with 0 where a unit has no value."""
        given = block.covariate_values
        covariates = {term.covariate for term in self.traits}
        # A trait has one value in a unit, so its maximum is that value, whatever gaps there are.
        unit_values = {covariate: np.fmax.reduce(given[covariate]) for covariate in covariates}
        rows = [np.ones(len(block.n_pre))]
        rows += [term.evaluate(unit_values[term.covariate]) for term in self.traits]
        if self.weights is not None:
            rows += self.weights.rows(block)
        return np.nan_to_num(np.vstack(rows))

    def _varying_values(self, block: Block) -> Floats | None:
        """(p, T, n), if any term varies."""
        given = block.covariate_values
        as_given = tuple(Term(covariate=covariate) for covariate in range(len(given)))
        if self.varying == as_given:
            return block.covariates  # with no copy
        if not self.varying:
            return None
        return np.stack([term.evaluate(given[term.covariate]) for term in self.varying])


class _Profile(NamedTuple):
    """What one covariate does in the units in use. A list gains entries from each block."""

    n_units: int  # that have a value
    n_changing: int  # units in which it takes more than one
    total: float  # of each unit's least value
    values: list[Floats]  # every category that occurs; of a number, the least and the greatest
    steady_extremes: list[float]  # the least and the greatest among the units that keep one value
    lows: list[Floats]  # the distinct least values of units, as far as they could be categories

    @property
    def varies(self) -> bool:
        return self.n_changing > 0

    @property
    def codes(self) -> Codes | None:
        """None unless it could be a category. With two values, an amount comes to the same."""
        values = np.unique(np.concatenate(self.lows))
        if self.varies or not 2 < len(values) <= MOST_CATEGORIES or (values % 1).any():
            return None
        return Codes(n_values=len(values), n_units=self.n_units)

    @property
    def is_almost_trait(self) -> bool:
        few_change = 0 < self.n_changing <= _FEW_CHANGE * self.n_units
        return few_change and len(set(self.steady_extremes)) > 1


def _profiles(categorical: tuple[bool, ...], block: Block) -> tuple[_Profile, ...]:
    first_in_use = block.n_pre.searchsorted(0, "right")
    covariates = block.covariate_values[..., first_in_use:]
    return tuple(
        _profile(values, is_categorical=is_categorical)
        for values, is_categorical in zip(covariates, categorical, strict=True)
    )


def _profile(values: Floats, *, is_categorical: bool) -> _Profile:
    """Of one covariate's `values` (T, n)."""
    lows = np.fmin.reduce(values)
    highs = np.fmax.reduce(values)
    has_value = ~np.isnan(lows)
    lows = lows[has_value]
    highs = highs[has_value]
    n_changing = int(np.count_nonzero(lows < highs))

    if is_categorical and n_changing:
        occurring = np.unique(values[~np.isnan(values)])
    elif is_categorical:
        occurring = np.unique(lows)
    elif len(lows):
        occurring = np.array([lows.min(), highs.max()])
    else:
        occurring = np.zeros(0)

    steady = lows[lows == highs]
    return _Profile(
        n_units=len(lows),
        n_changing=n_changing,
        total=float(lows.sum()),
        values=[occurring],
        steady_extremes=[steady.min(), steady.max()] if len(steady) else [],
        lows=[np.unique(lows)[: MOST_CATEGORIES + 1]],
    )


def _indicator_terms(covariate: int, profile: _Profile, categories: Floats) -> list[Term]:
    most = MOST_CATEGORIES
    if not profile.varies:
        # A trait with under two units to a category is taken for an id.
        most = min(most, max(_FEW_CATEGORIES, profile.n_units // 2))
    if len(categories) > most:
        raise TooManyCategoriesError(covariate, len(categories), profile.n_units)

    indicators = [Term(covariate=covariate, category=int(category)) for category in categories]
    # Any of a trait's categories may be absent among controls, so none is set aside as the base.
    return indicators[1:] if profile.varies else indicators


def _numeric_term(covariate: int, profile: _Profile, extremes: Floats) -> Term:
    if profile.varies:
        return Term(covariate=covariate)  # unscaled, so that its slope is in the user's units
    mean = profile.total / profile.n_units
    return Term(covariate=covariate, centre=mean, spread=float(np.ptp(extremes)))
