"""Families, processes and their parameters."""
