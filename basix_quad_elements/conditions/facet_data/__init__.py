"""A condition's facets, and its boundary data on them."""
