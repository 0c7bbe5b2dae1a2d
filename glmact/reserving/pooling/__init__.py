"""The dynamic model across a portfolio, whose segments borrow strength from each other."""
