"""What a review does with any reserve: back-test, one-year view, cash flows and comparison."""
