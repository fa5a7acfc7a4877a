"""Join a table's cells into lines. Python takes seconds to format the numbers of all pairs."""

from cpython.conversion cimport Py_DTSF_ADD_DOT_0, PyOS_double_to_string
from cpython.mem cimport PyMem_Free
from libc.math cimport fabs, floor, log10, pow
from libc.string cimport memcpy, strlen

include "arrays.pxi"

cdef enum:
    DIGITS = 6
    MOST_POWER = 300
    LONGEST_NUMBER = 24  # as in -2.2250738585072014e-308

cdef double[2 * MOST_POWER + 1] POWERS  # of ten
for power in range(2 * MOST_POWER + 1):
    POWERS[power] = pow(10, power - MOST_POWER)


def lines(numbers, codes, list labels, bint is_rounded):
    """Return comma-separated lines, as bytes.

    Parameters
    ----------
    numbers, codes : ndarray of shape (any, n)
        The columns of each kind, in order. NaN is left empty.
    labels : list
        For each column, the bytes that its codes stand for; or None, if it holds numbers.
    is_rounded : bool
        Whether numbers are written as by ``"%.6g"``, and not by ``repr``.
    """
    cdef Py_ssize_t i, at_number, at_code, n = numbers.shape[1]
    cdef const double* values = doubles(numbers, (labels.count(None), n))
    cdef const Py_ssize_t* places = indices(codes, (len(labels) - len(numbers), n))
    cdef list own
    cdef bytes label
    size = n * (len(labels) + LONGEST_NUMBER * len(numbers))
    for own, column in zip([x for x in labels if x is not None], codes):
        size += np.bincount(column, minlength=len(own)) @ np.array([len(x) for x in own], np.intp)
    space = np.empty(size + 1, np.uint8)
    cdef char* start = <char*>address(space, np.uint8, space.shape)
    cdef char* out = start
    for i in range(n if labels else 0):
        at_number = at_code = i
        for own in labels:
            if own is None:
                out, at_number = written(values[at_number], is_rounded, out), at_number + n
            else:
                label, at_code = own[places[at_code]], at_code + n
                out = copied(label, len(label), out)
            out = copied(b",", 1, out)
        out[-1] = c"\n"
    return start[: out - start]


cdef inline char* copied(const char* text, Py_ssize_t size, char* out) noexcept:
    memcpy(out, text, size)
    return out + size


cdef char* written(double x, bint is_rounded, char* out) except NULL:
    """Write a number, and return where it ends."""
    cdef double scaled
    cdef int power
    if x != x:
        return out
    if is_rounded and 1e-290 < fabs(x) < 1e290:
        power = <int>floor(log10(fabs(x)))
        scaled = fabs(x) * POWERS[MOST_POWER + DIGITS - 1 - power] + 0.5
        # Python decides the numbers that are so near to a tie that this product might not.
        if 1e5 <= scaled < 1e6 and 1e-6 < scaled - floor(scaled) < 1 - 1e-6:
            return six_digits(<int>scaled, power, copied(b"-", x < 0, out))
    cdef char* text = (
        PyOS_double_to_string(x, c"g", DIGITS, 0, NULL)
        if is_rounded
        else PyOS_double_to_string(x, c"r", 0, Py_DTSF_ADD_DOT_0, NULL)
    )
    out = copied(text, strlen(text), out)
    PyMem_Free(text)
    return out


cdef char* six_digits(int whole, int power, char* out) noexcept:
    """Write a positive number from its six digits, and the power of ten of the first."""
    cdef char[DIGITS] digits
    cdef bint is_plain = -4 <= power < DIGITS
    cdef int a, n_kept = DIGITS, n_before = power + 1 if is_plain else 1
    for a in range(DIGITS - 1, -1, -1):
        digits[a], whole = c"0" + whole % 10, whole // 10
    while digits[n_kept - 1] == c"0":
        n_kept -= 1
    if n_before <= 0:
        return copied(digits, n_kept, copied(b"0.000", 2 - n_before, out))
    out = copied(digits, n_before, out)
    if n_kept > n_before:
        out = copied(digits + n_before, n_kept - n_before, copied(b".", 1, out))
    if is_plain:
        return out
    out, power = copied(b"e-" if power < 0 else b"e+", 2, out), abs(power)
    digits[0], digits[1], digits[2] = c"0" + power // 100, c"0" + power // 10 % 10, c"0" + power % 10
    return copied(digits + (power < 100), 3 - (power < 100), out)
