"""Solve for set points.

- region.py holds the inputs that a trial may take, and slsqp.py minimizes a function over them.
- search.py solves over the inputs alone, and full_space.py over the inputs and the states together.
- step.py and optimum.py choose between those two, for the modified problem and for the uncorrected model.
- grid.py rounds set points to the values that the plant accepts.
"""
