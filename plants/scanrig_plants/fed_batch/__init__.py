"""A fed-batch of E. coli: the culture, the chemistry of its broth, and the vessel around them."""
