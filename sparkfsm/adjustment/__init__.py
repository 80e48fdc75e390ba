"""Bundle adjustment (paper 4.4). `passes` is the entry; `admm` and `gauss_newton` are the solvers."""
