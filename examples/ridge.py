"""Tune a ridge strength for each feature of scikit-learn's diabetes data, by descending through the inner fit."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import jaxqn


def load():
    """Standardised features and targets, as a small training set and a validation set."""
    data = load_diabetes()
    features, targets = ((a - a.mean(axis=0)) / a.std(axis=0) for a in (data.data, data.target))
    return (features[:60], targets[:60]), (features[60:], targets[60:]), data.feature_names


def squared_error(weights, data):
    features, targets = data
    return jnp.mean((features @ weights - targets) ** 2)


def penalised(weights, log_strengths, training):
    return squared_error(weights, training) + jnp.exp(log_strengths) @ weights**2


def validation_loss(log_strengths, training, validation):
    fit = jaxqn.minimize(penalised, jnp.zeros_like(log_strengths), (log_strengths, training), gtol=1e-10)
    return squared_error(fit.x, validation)


def tune(training, validation):
    return jaxqn.minimize(validation_loss, np.full(10, -2.0), (training, validation), bounds=(-8, 4), gtol=1e-6)


def main():
    jax.config.update("jax_enable_x64", True)
    training, validation, names = load()
    result = tune(training, validation)
    print(result.message)
    print(f"Validation loss: {validation_loss(jnp.full(10, -2.0), training, validation):.4f} -> {result.fun:.4f}")
    for name, strength in zip(names, np.exp(result.x), strict=True):
        print(f"{name:>4} {strength:8.4f}")


if __name__ == "__main__":
    main()
