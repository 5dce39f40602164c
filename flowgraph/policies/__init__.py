"""Flehinger's general model of preventive maintenance, for removal laws given as Python functions.

One position holds one component after another. Time counts from the last preventive removal, which is a regeneration
point. A component that enters at y is removed by x preventively with probability A(x, y), and after a failure with
probability B(x, y). `removal` calls and checks A and B, `cycle` solves the equations on one grid, and `general` halves
the step until a result settles.

Source: B. J. Flehinger, "A general model for the reliability analysis of systems under various preventive maintenance
policies", Annals of Mathematical Statistics 33 (1962). The numbers of equations and theorems are that paper's.
"""
