"""Clock models by the method of supplementary variables. Begin with `engine`, which gives the equations.

augmented_states, exploration   the discrete part: a state, with the clocks that share each age
possible, latest, tails         what the supports rule out, the last quantile, and which moments are infinite
mesh, galerkin                  one age: its cells, and the matrices that move mass along them
blocks, chain                   all ages of all augmented states, as one sparse matrix
stationary, schedule            that matrix solved for moments and the long run, and followed in time
sweeps                          its linear systems where three or more ages run at once
ticks, lattice                  curves with kinks, on a common lattice in time and age
refinement                      finer and finer grids, and the error estimate
engine, recurring               the engines
"""
