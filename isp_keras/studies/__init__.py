"""Simulated experiments, and studies that consist of many of them.

An experiment (`experiments`) simulates data for a known source, reconstructs the source and scores the result.
A study (`study`) runs many experiments as `jobs`, in `local` processes or on a `cluster`, and tabulates them.
There are two kinds of study: a `sweep` over settings, and `reproduce`, which reruns the paper and writes a `report`.
"""
