"""Runs a plan on the state of one chain, and writes its stats."""
