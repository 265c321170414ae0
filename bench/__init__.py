"""jaxqn beside its peers. `python -m bench` measures everything in docs/benchmarks.md."""
