"""Compile flat nodes to loops whose vector lanes are the particles or, for one point, the rows."""
