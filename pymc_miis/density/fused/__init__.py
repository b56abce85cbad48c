"""Compile flat nodes to one loop nest whose vector lanes are the particles."""
