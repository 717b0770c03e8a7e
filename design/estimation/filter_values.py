"""The numbers, units and descriptions of an extended Kalman filter's variables."""

from collections.abc import Mapping

from ...symbolic.model import Model, Origin, bounds_of, replaced, values_of, with_values
from ...symbolic.names import (
    Array,
    numbers,
)
from ...symbolic.roles import (
    ACCEPTED,
    DEVIATION,
    ESTIMATE,
    FILTERED,
    INNOVATION,
    LOST,
    Role,
)
from ..linalg.weights import Weights, weights
from .filter_equations import COPY, HIGHEST, LOWEST, NOISE_SIZE, FilterShape

_FIRST_DOUBT = 0.5  # of its value: an estimate's initial standard deviation, unless P is given

_DESCRIPTIONS = {
    ESTIMATE: "estimate of {}, from the readings before this sample",
    FILTERED: "estimate of {}, with this sample's readings",
    DEVIATION: "standard deviation of the estimate of {}",
    INNOVATION: "reading of {} less its prediction",
    ACCEPTED: "reading of {} or, while it is lost, its prediction",
    COPY: "{}, in the filter's model",
    NOISE_SIZE: "standard deviation of the noise on {}",
    LOWEST: "least estimate of {}",
    HIGHEST: "largest estimate of {}",
    LOST: "1 to skip the reading of {}, as a NaN does",
}


def first_covariance(P: Weights | None, plant: Model, kept: tuple[str, ...]) -> Array:
    values = values_of(plant)
    default = {name: (_FIRST_DOUBT * values[name]) ** 2 or 1.0 for name in kept}
    if P is None or isinstance(P, Mapping):
        P = default | numbers(P, kept, "estimate")
    return weights(P, "P", kept)


def with_numbers(
    template: Model, plant: Model, shape: FilterShape, own: Mapping[Role, float], origin: Origin
) -> Model:
    """Return the filter with its values, and with units and descriptions from the plant."""
    point, roles = origin.system.point, template.internal.roles
    values = {name: point[name] for name in template.inputs}
    units = {name: plant.units[name] for name in values if name in plant.units}
    texts = {name: plant.descriptions[name] for name in values if name in plant.descriptions}
    bounds = {name: plant.bounds[name] for name in values if name in plant.bounds}
    known = values_of(plant)
    for name, role in roles.items():
        if role in own:
            values[name] = float(own[role])
        if role.of is None or role.kind not in _DESCRIPTIONS:
            continue
        texts[name] = _DESCRIPTIONS[role.kind].format(plant.descriptions.get(role.of, role.of))
        if role.of in plant.units and role.kind != LOST:
            units[name] = plant.units[role.of]
        if role.kind in (ESTIMATE, COPY) and role.of in known:
            values[name] = known[role.of]
        elif role.kind in (LOWEST, HIGHEST):
            values[name] = bounds_of(plant, role.of)[role.kind == HIGHEST]
    return replaced(
        with_values(template, values),
        name=f"{plant.name}_{origin.method}",
        bounds=template.bounds | bounds,
        units=template.units | units,
        descriptions=template.descriptions | texts,
        time_unit=plant.time_unit,
        origin=origin,
        apart=frozenset(roles).intersection(shape.equations.names),
    )
