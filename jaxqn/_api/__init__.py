"""The public functions that solve: they check arguments, trace the user's functions and run a program."""
