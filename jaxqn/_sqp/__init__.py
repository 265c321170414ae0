"""Sequential quadratic programming: the search, the elastic step and its quadratic program."""
