"""The pictures in the guides. Each function named after a page returns that page's figure."""
