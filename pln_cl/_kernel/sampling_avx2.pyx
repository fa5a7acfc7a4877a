# The same kernel, built with other compiler flags: see setup.py.
include "../_sampling.pyx"
