"""Clock models as Markov regenerative processes.

subordinated    the equations that hold between two regenerations
stepping        one step of their solution in time, and their jump at a fixed time
time_mesh       the panels on which they are solved, and how long a cycle lasts
cycles          the global and local kernels of one subordinated chain
kernel, engine  the kernel of the whole model, for the semi-Markov engine
work            the kernel of fixed amounts of work at varying speeds
"""
