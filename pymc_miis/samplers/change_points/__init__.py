"""Move several change points at once, together with the parameters of their segments.

One point at a time, given the segments' rates, never reaches a placement in which the segments
play other roles. So warm-up searches the placements, with the rates integrated out by Laplace's
approximation (`search`). The proposal is a mixture over what it finds (`mixture`), tempered so that
placements with little mass are often among the particles, and weigh in the estimates.
"""
