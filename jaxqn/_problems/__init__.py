"""What is solved: the user's functions, a separable term and constraints."""
