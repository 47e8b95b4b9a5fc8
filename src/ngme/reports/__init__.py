"""What is said of one fit: its summary, intervals, tests, marginal means and plots."""
