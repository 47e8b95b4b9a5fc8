"""Predictive distributions for rows of a table."""
