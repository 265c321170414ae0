"""Fit multinomial logistic regression to scikit-learn's digits, and compare with scikit-learn's own fit."""

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_digits
from sklearn.linear_model import LogisticRegression

import jaxqn


def load():
    pixels, labels = load_digits(return_X_y=True)
    return pixels / 16, labels


def logits(params, images):
    return images @ params["weights"].T + params["bias"]


def loss(params, images, labels):
    """The objective of scikit-learn at C = 1: cross-entropy, with a penalty on the weights, per image."""
    log_p = jax.nn.log_softmax(logits(params, images))
    cross_entropy = -jnp.sum(jnp.take_along_axis(log_p, labels[:, None], axis=1))
    return (cross_entropy + 0.5 * jnp.sum(params["weights"] ** 2)) / len(labels)


def fit(images, labels, **options):
    start = {"weights": jnp.zeros((10, images.shape[1])), "bias": jnp.zeros(10)}
    return jaxqn.minimize(loss, start, args=(images, labels), **options)


def reference_fit(images, labels):
    return LogisticRegression(solver="newton-cg", tol=1e-10).fit(images, labels)


def main():
    jax.config.update("jax_enable_x64", True)
    images, labels = load()
    result, reference = fit(images, labels), reference_fit(images, labels)
    predicted = np.argmax(logits(result.x, images), axis=1)
    difference = np.abs(result.x["weights"] - reference.coef_).max()
    print(result, end="\n\n")
    print(f"Training accuracy: {np.mean(predicted == labels):.2%}")
    print(f"Same prediction as scikit-learn: {np.sum(predicted == reference.predict(images))} of {len(labels)} images")
    print(f"Largest difference from its weights: {difference:.1e}, in weights up to {abs(reference.coef_).max():.1f}")


if __name__ == "__main__":
    main()
