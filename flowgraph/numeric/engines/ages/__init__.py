"""Clock models by the method of supplementary variables. Begin with `engine`, which gives the equations.

augmented_states    the discrete part: a state, with the clocks that share each age
supports            what the laws' supports and tails decide: impossible steps, the latest time, infinite moments
grid                one age: its cells, and the matrices that move mass along them
chain               all ages of all augmented states, as one sparse matrix
stationary          that matrix solved for moments, totals and the long run
schedule            that matrix followed in time
sweeps              its linear systems where three or more ages run at once
ticks, lattice      curves with kinks, on a common lattice in time and age
refinement          finer and finer grids, and the error estimate
recurring           the engine for clocks that keep their age when they run out
"""
