import os

# The matrices here are small, and idle BLAS threads would spin against the other test processes.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
