"""The horizon's objective (eqs. 3-8), and its optional terms."""

import jax.numpy as jnp
from jaxtyping import Array

from transitjax.control.mpc.horizon import Actions, Extras, Horizon
from transitjax.control.mpc.predict import Prediction, Visits, predict
from transitjax.numerics.vectors import summed
from transitjax.scenario.arrays.network import Components


def of_bus_ahead(cells: Array, first: Array) -> Array:
    """By [stop, bus, line], the value of the bus before. The horizon's first bus gets `first`."""
    return jnp.concatenate([first[:, None], cells[:, :-1]], axis=1)


def _by_visit(horizon: Horizon, actions: Actions, visits: Visits) -> Components:
    stops = horizon.stops
    gap = visits.served - of_bus_ahead(visits.served, stops.served)
    staying = jnp.where(horizon.active, visits.staying, 0)
    at_stop = stops.rate[:, None] * gap**2 / 2
    return Components(
        riding=(staying + visits.boarded) * (stops.run[:, None] + actions.run_change),  # eq. 5
        dwell=staying * visits.service,  # eq. 4
        holding=staying * actions.hold,  # eq. 4
        waiting=at_stop * (1 - stops.changing[:, None]),  # eq. 6
        transfer=at_stop * stops.changing[:, None],  # eq. 7, for transfers taken as a steady stream
        denied=of_bus_ahead(visits.denied, stops.denied) * gap,  # eq. 8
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
        total += horizon.cost_to_go.cost(horizon, actions, visits)
    if horizon.own_cost is not None:
        total += horizon.own_cost.cost(horizon, actions, visits)
    return total
