"""A study's settings in; the tables and charts of the paper's experiments out."""
