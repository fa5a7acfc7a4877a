"""The solvers. Each takes a Problem, a start and Options, and returns a Solution."""
