# The addresses of numpy arrays. Typed memoryviews would do, but their support code takes longer to
# compile than the kernel itself, and would be compiled again for each instruction set.

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer

import numpy as np


cdef void* address(array, dtype, tuple shape) except? NULL:
    """Return where a C-contiguous array starts. The caller keeps the array alive."""
    cdef Py_buffer view
    if array.dtype != dtype or array.shape != shape:
        raise ValueError("the kernel's arrays do not fit together")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS)
    cdef void* start = view.buf
    PyBuffer_Release(&view)
    return start


cdef double* doubles(array, tuple shape) except? NULL:
    return <double*>address(array, np.float64, shape)


cdef Py_ssize_t* indices(array, tuple shape) except? NULL:
    return <Py_ssize_t*>address(array, np.intp, shape)
