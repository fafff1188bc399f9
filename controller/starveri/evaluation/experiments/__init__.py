"""A study and its measurements in; tables and charts out. A module for each experiment."""
