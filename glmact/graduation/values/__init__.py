"""Tables of mortality from any source, and the values of contracts on them."""
