"""What a measurement has found, in words."""

from jaxqn._measurement.measurement import Measurement
from jaxqn._measurement.probe import Shape
from jaxqn._status import Status
from jaxqn._stopping.decisions import COARSEST
from jaxqn._stopping.protocol import Ending, precision_advice

CHECK = "Check that the gradient is right (jax.test_util.check_grads), and that f is smooth and free of noise here."


def measured(ending: Ending, measurement: Measurement, gain: float, noise: float) -> str | None:
    left, distance = f"by the measured curvature, f can fall by {gain:.2g} more", f"The {ending.distance}."
    # A gain that could not be had shows noise too; but one that is like f only shows that f has reached 0.
    if ending.status == Status.PRECISION_LIMIT and gain < COARSEST * abs(float(ending.point.f)):
        noise = max(noise, gain)
    notes = _flat(int(measurement.count(Shape.FLAT))) + _noise(ending, noise)
    match ending.status:
        case Status.CONVERGED if not ending.limits.gtol:
            return f"{left}. {distance}{notes}"
        case Status.PRECISION_LIMIT:
            return f"{left}, which is lost in rounding. {distance}{notes}{precision_advice(ending, 'gtol')}"
        case Status.NO_PROGRESS if measurement.count(Shape.KINKED):
            return (
                f"f is not smooth here: its slope jumps, as that of abs or max does. {distance} Smooth the kink, "
                "or write the variable as the difference of two with `bounds` at 0."
            )
        case Status.NO_PROGRESS if measurement.count(Shape.UNKNOWN):
            return (
                "the curvature could not be measured, so this may or may not be a minimum. Perhaps f is not smooth, "
                f"or x is at the edge of its domain. {distance} {CHECK}{notes}"
            )
        case Status.NO_PROGRESS:
            return f"{left}, but it does not: it is not smooth, or its gradient is wrong. {distance} {CHECK}{notes}"
    return None


def unmeasured(ending: Ending) -> str | None:
    """For a stall off the constraints, and for a state that an earlier release finished."""
    match ending.status:
        case Status.PRECISION_LIMIT:
            return f"any decrease is lost in rounding. The {ending.distance}.{precision_advice(ending, 'gtol')}"
        case Status.NO_PROGRESS:
            return f"f does not fall as its gradient predicts. The {ending.distance}. {CHECK}"
    return None


def _flat(count: int) -> str:
    if not count:
        return ""
    directions = "1 direction" if count == 1 else f"{count} directions"
    return f" f is flat in {directions}, as on a plateau or with redundant parameters, so x is not determined there."


def _noise(ending: Ending, noise: float) -> str:
    if noise <= 10 * ending.eps * abs(float(ending.point.f)) or noise <= ending.eps**2:
        return ""
    return (
        f" f has noise of about {noise:.1g}. It may come from terms that cancel, an inner solver's tolerance, "
        'or on an accelerator from products without jax.default_matmul_precision("highest").'
    )
