"""Formulas to designs, the solver, the results base and errors."""
