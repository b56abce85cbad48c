"""Importance sampling around a fitted density."""
