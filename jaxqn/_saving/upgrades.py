"""From each released format to the next. An upgrade works on plain data, and states for itself all that it assumes."""

import re
from typing import Any

FORMAT = 2

# The start of each name that format 2 changed.
RENAMED = {
    "limits.ctol": "problem.constraints.ctol",
    "bounds": "problem.term",
    "point.residual": "point.reduced_gradient",
    "point.equalities": "point.detail",
    "inner.root": "stepper.scaling",
    "inner.jolted": "stepper.perturbed",
    "inner": "stepper",
    "watch.f_start": "scales.f",
    "watch.x_start": "scales.x",
    "watch.f_mark": "criterion.f_at_gain",
}
RENAMED_BY_KIND = {
    "minimisation": {"watch.idle": "recovery.progress.stalled_iterations", "watch": "recovery.progress"},
    "root": {"watch.idle": "criterion.stalled_evaluations", "watch": "criterion"},
}
# What only the stopping rule of format 1 read. A measurement of the curvature has taken its place.
RETIRED = [
    f"watch.{name}"
    for name in ("g_start", "calm", "f_failed", "g_failed", "promised", "negligible", "strikes", "pardons")
]
METHODS = {"ScaledBNS": "scaled-bns", "CorrectedBNS": "corrected-bns", "BroydenClass": "broyden-class"}


def from_format_1(old: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    kind = "minimisation" if old["fun"]["containers"] is None else "root"
    options = dict(old["options"])
    if old["method"] == "LRHR":  # format 1 left these two to the defaults of its release
        is_double = any(dtype in ("float64", "complex128") and 0 not in shape for _, shape, dtype in old["x"])
        is_explicit = options["memory"] >= 15 or not is_double or options["reorthogonalize"]
        options["basis"] = options["basis"] or ("explicit" if is_explicit else "implicit")
        options["reorthogonalize"] = options["basis"] == "explicit" and options["reorthogonalize"] is not False
    description = old | {
        "kind": kind,
        "evaluator": {name: old[name] for name in (("has_aux",) if kind == "root" else ("has_aux", "value_and_grad"))},
        "term": "bounds" if old["bounded"] else None,
        "constraints": None if old["equality"]["containers"] is None else "equality",
        "method": METHODS.get(old["method"], old["method"].lower()),
        "options": options,
        "zero": "recovery.",  # a part under this name that is missing is 0, as no measurement has begun
    }
    renamed = RENAMED | RENAMED_BY_KIND[kind]
    starts = re.compile(rf"^({'|'.join(map(re.escape, renamed))})\b")
    arrays = {name: array for name, array in arrays.items() if name not in RETIRED}
    return description, {
        starts.sub(lambda m: renamed[m[0]], name.replace(".blocks", "")): a for name, a in arrays.items()
    }


UPGRADES = {1: from_format_1}
