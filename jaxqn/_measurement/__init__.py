"""The curvature of f at one point, from its gradients at points nearby."""
