"""A fit as a transition of a multistate model, checked against the place where it is put."""

from msmodels._messages import warn
from msmodels.errors import MsmodelsError
from msmodels.lexis.records._selection import describe
from msmodels.numerics.inference._draws import Estimate
from msmodels.regression.base._fitted import Fitted, read_only
from msmodels.regression.base._results import HazardResults
from msmodels.transitions._parts import Part
from msmodels.transitions._transition import BuiltInTransition, Place, register


class FittedTransition(BuiltInTransition):
    """A Poisson, Cox or parametric fit. It brings the timescales of its records."""

    def __init__(self, fitted: Fitted) -> None:
        self.fitted = fitted
        self.timescales = dict(fitted.layout.timescales)
        self._counts = fitted.layout.counts
        self._time_fixed = fitted.columns.difference(self.timescales)
        self._zero_at_entry = fitted.zero_at_entry
        self._entered = fitted.entered
        self.params, self.cov = read_only(fitted.params), read_only(fitted.cov)
        self._estimate: Estimate = fitted.estimate

    def __repr__(self) -> str:
        return f"{self.fitted.label} fit of {self.fitted.outcome}"

    def _parts(self, place: Place) -> list[Part]:
        if place.origin is not None:
            self._check_placing(place)
        return self.fitted.parts(self._estimate, place)

    def _reads(self, timescale: str) -> bool:
        return timescale in (*self.fitted.columns, getattr(self.fitted, "timescale", None))

    def _check_placing(self, place: Place) -> None:
        fitted, here = self.fitted, describe(((place.origin, place.target),))
        if fitted.transitions and (place.origin, place.target) not in fitted.transitions:
            raise MsmodelsError(
                f"The {self!r} is placed on {here}, which it was not fitted to. Fit that "
                f"transition, with from_state={place.origin!r} and to_state={place.target!r}."
            )
        pooled = tuple(pair for pair in fitted.transitions if pair[0] == place.origin)
        if len(pooled) > 1 and not fitted.stacked:
            raise MsmodelsError(
                f"The fit placed on {here} pools {describe(pooled)}: its rate is that of all "
                "these together. Fit each with its own to_state, or jointly: transitions=[...], "
                "with lex_transition as a term."
            )
        error = fitted.layout.derived_column_error(fitted.columns)
        if error := error or fitted.transition_check.get().error:
            raise MsmodelsError(f"The {self!r} cannot serve as a transition: {error}")
        if fitted.transition_warning:
            warn(fitted.transition_warning)
        if not fitted.statistics.converged:
            warn(f"The {self!r} did not converge, so predictions from it cannot be relied on.")


@register(Fitted)
@register(HazardResults)
def _from_fit(fit: Fitted | HazardResults, timescale: str | None = None) -> FittedTransition:
    fitted = fit._fitted if isinstance(fit, HazardResults) else fit
    if timescale not in (None, *fitted.timescales):
        raise MsmodelsError(
            f"The fit of {fitted.outcome} knows its clocks, and does not run on "
            f"{timescale!r}. Leave timescale out, or fit it again on that clock."
        )
    return FittedTransition(fitted)
