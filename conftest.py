import os

# The matrices are small, and tests run side by side: threads only slow them down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

collect_ignore = ["flowgraph/editor/warm.py"]  # importing it sets up the process as a worker
