"""What is there for the sake of JAX and XLA: tracing, branches, loops and batches."""
