"""The horizon's objective (eqs. 3-8), its optional terms, and the cost-to-go."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.mpc.horizon import Actions, CostToGo, Extras, Horizon, OnwardConnections, Outlook, OwnDepartures
from transitjax.control.mpc.predict import Prediction, Visits, predict
from transitjax.numerics.smooth import blurred_positive, positive
from transitjax.numerics.vectors import repeated, summed
from transitjax.scenario.arrays.network import Components


def _of_bus_ahead(cells: Array, first: Array) -> Array:
    return jnp.concatenate([first[:, None], cells[:, :-1]], axis=1)


def _by_visit(horizon: Horizon, actions: Actions, visits: Visits) -> Components:
    stops = horizon.stops
    gap = visits.served - _of_bus_ahead(visits.served, stops.served)
    staying = jnp.where(horizon.active, visits.staying, 0)
    at_stop = stops.rate[:, None] * gap**2 / 2
    return Components(
        riding=(staying + visits.boarded) * (stops.run[:, None] + actions.run_change),  # eq. 5
        dwell=staying * visits.service,  # eq. 4
        holding=staying * actions.hold,  # eq. 4
        waiting=at_stop * (1 - stops.changing[:, None]),  # eq. 6
        transfer=at_stop * stops.changing[:, None],  # eq. 7, for transfers taken as a steady stream
        denied=_of_bus_ahead(visits.denied, stops.denied) * gap,  # eq. 8
    )


def passenger_time(horizon: Horizon, actions: Actions, prediction: Prediction) -> Components:
    """Passenger-seconds inside the horizon, unweighted."""
    sums = Components(*(summed(part, 3) for part in _by_visit(horizon, actions, prediction.visits)))
    return sums._replace(transfer=sums.transfer + prediction.transfer_wait)


def _extra_terms(horizon: Horizon, extras: Extras, actions: Actions, visits: Visits) -> Array:
    load = visits.staying + visits.boarded
    crowding = load * (load / horizon.capacity) ** 2 * (horizon.stops.run[:, None] + actions.run_change)
    lateness = (visits.arrival - extras.scheduled) ** 2 / 60
    return jnp.where(horizon.active, extras.crowding_weight * crowding + extras.lateness_weight * lateness, 0)


def _margins(onward: OnwardConnections, departure: Array, run_change: Array) -> Array:
    return onward.margin + summed(onward.departure * departure + onward.run_change * run_change)


def _sawtooth(onward: OnwardConnections, margin: Array) -> Array:
    return onward.slope * margin - onward.drop * jnp.tanh(margin / (2 * onward.width)) / 2


def _own_departures(own: OwnDepartures, departure: Array) -> Array:
    timed = own.timed * (departure - own.due) + own.missing * blurred_positive(own.due - departure, own.width)
    off_time = own.too_early * blurred_positive(own.earliest - departure, own.width)
    off_time += own.too_late * blurred_positive(departure - own.latest, own.width)
    return summed(own.shared * (departure - own.midway) ** 2 + timed + off_time)


def _outlook(outlook: Outlook, leaving: Array) -> Array:
    past = repeated(summed(outlook.leaves * leaving), len(outlook.knots)) - outlook.knots
    return outlook.first_slope * past[0] + summed(outlook.bends * positive(past) ** 2) / 2


def _cost_to_go(horizon: Horizon, later: CostToGo, actions: Actions, visits: Visits) -> Array:
    stops, weights = horizon.stops, horizon.weights
    to_next = stops.next_bus - visits.served[:, -1]
    # Signed, so that a bus which is about to overtake still feels its headway.
    gaps = visits.departure - _of_bus_ahead(visits.served, stops.served)
    squares = summed(jnp.where(horizon.active, (gaps - later.usual_gap) ** 2, 0).swapaxes(0, 1))
    squares += (to_next - horizon.headway) ** 2
    gap, denied = positive(to_next), visits.denied[:, -1]
    left = stops.rate * gap * (later.by_gap * weights.waiting * gap / 2 + later.ride)
    left += denied * (weights.denied * gap + later.ride)
    total = summed(later.last * later.uneven * squares + later.left_behind * left, 2)
    departure, run_change = visits.departure[:, 1, 0], actions.run_change[:, 1, 0]
    total += _own_departures(later.own, departure) + _outlook(later.outlook, departure + run_change)
    if later.onward is None:
        return total
    each = (repeated(times, len(later.onward.margin)).swapaxes(0, 1) for times in (departure, run_change))
    return total + summed(_sawtooth(later.onward, _margins(later.onward, *each)))


def objective(horizon: Horizon, actions: Actions) -> Array:
    """Eq. 3, in weighted passenger-seconds, with whichever further terms the horizon carries."""
    visits, transfer_wait = predict(horizon, actions)
    seconds = _by_visit(horizon, actions, visits)
    if horizon.cost_to_go is not None:
        by_gap = horizon.cost_to_go.by_gap[:, None]
        seconds = seconds._replace(waiting=by_gap * seconds.waiting, transfer=by_gap * seconds.transfer)
    cells = seconds.weighted(horizon.weights)
    if horizon.extras is not None:
        cells += _extra_terms(horizon, horizon.extras, actions, visits)
    total = summed(cells, 3) + horizon.weights.transfer * transfer_wait
    if horizon.cost_to_go is not None:
        total += _cost_to_go(horizon, horizon.cost_to_go, actions, visits)
    return total
