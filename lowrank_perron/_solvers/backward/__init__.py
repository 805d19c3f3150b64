"""Stationary means and passage times, which the backward equation proves.

A `Question` goes to the `planner`, which takes the routes `factored` (two axes),
`train` (more) and `full_size` in the order of their prices. `reach` first cuts the grid
down to what the start of a passage can lead to.
"""
