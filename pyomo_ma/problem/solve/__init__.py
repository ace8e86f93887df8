"""Solve for set points: the admissible region, the searches over it, the step, and the plant's grid."""
