"""The fit object, and what shows and stores it."""
