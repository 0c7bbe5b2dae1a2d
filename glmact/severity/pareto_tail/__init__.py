"""The generalised Pareto tail above a threshold, and what is priced from it."""
