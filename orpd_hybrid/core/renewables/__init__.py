"""Wind and solar plants, whose available output is a random variable."""
