"""Searches for what the draws themselves cannot show."""
