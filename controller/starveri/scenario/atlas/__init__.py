"""A city's or a country's name in; its position or outline out, from the shipped data."""
