"""Powell's damping (1978), which keeps a BFGS matrix definite where no Wolfe search does."""

from jax import Array

# His value: one update lowers the model's curvature along s to no less than this share.
LEAST_CURVATURE = 0.2


def powell_damping(sy: Array, sBs: Array | float) -> tuple[Array, Array]:
    """Whether sᵀy < 0.2·sᵀBs; and the θ at which θy + (1 − θ)Bs, in place of y, meets that bound."""
    return sy < LEAST_CURVATURE * sBs, (1 - LEAST_CURVATURE) * sBs / (sBs - sy)
