"""Search for a small set of blocks that holds every pair of species.

A greedy pass covers all pairs. Local search then drops the least useful block, and swaps species
in and out of the others until the pairs are covered again. All arithmetic is on integers, with a
generator of its own, so that every platform finds the same design.
"""

cimport cython
from libc.stdint cimport uint64_t

include "arrays.pxi"


@cython.final
cdef class Search:
    """Blocks of k among p species, and the pairs that they leave uncovered."""

    cdef int p, k, n_blocks, n_open
    cdef uint64_t state
    cdef list arrays
    # Matrices are stored by rows.
    cdef int* blocks      # (n_blocks, k)
    cdef int* times       # (p, p): how many blocks hold the pair
    cdef int* weight      # (p, p): grows while a pair stays open, to escape local optima
    cdef int* open_pairs  # as a * p + b, with a < b
    cdef int* place       # (p, p): where an open pair stands in open_pairs
    cdef int* member      # (p, 2 p): the blocks of each species
    cdef int* n_member

    def __init__(self, int p, int k, start, int seed):
        """Begin from the blocks of ``start``, whose empty places hold -1, and complete them."""
        cdef int a, b, block
        cdef const int* first = <int*>address(start, np.intc, (len(start), k))
        self.p, self.k, self.state, self.arrays = p, k, seed + 1, []
        self.blocks = self.filled((len(start) + p * p // 2) * k, -1)
        self.times, self.place = self.filled(p * p, 0), self.filled(p * p, 0)
        self.weight, self.open_pairs = self.filled(p * p, 1), self.filled(p * p, 0)
        self.member, self.n_member = self.filled(2 * p * p, 0), self.filled(p, 0)
        for a in range(p):
            for b in range(a + 1, p):
                self.times[a * self.p + b] = self.times[b * self.p + a] = 1
                self.count(a, b, -1)
        self.n_blocks = len(start)
        for block in range(self.n_blocks):
            for a in range(k):
                self.put(block, a, first[block * k + a])
        for block in range(self.n_blocks):
            self.fill(block)
        while self.n_open:
            a, b = divmod(self.open_pairs[self.random(self.n_open)], p)
            self.n_blocks += 1
            self.put(self.n_blocks - 1, 0, a)
            self.put(self.n_blocks - 1, 1, b)
            self.fill(self.n_blocks - 1)

    def shrink(self, long n_moves, int fewest):
        """Return the smallest covering that ``n_moves`` swaps find, stopping at ``fewest`` blocks."""
        while True:
            best = self.arrays[0][: self.n_blocks * self.k].reshape(-1, self.k).copy()
            if self.n_blocks <= fewest:
                return best
            with nogil:
                self.drop_block()
                n_moves -= self.n_blocks // 16
                while self.n_open and n_moves > 0:
                    self.swap()
                    n_moves -= 1
            if self.n_open:
                return best

    cdef int* filled(self, Py_ssize_t size, int value) except NULL:
        array = np.full(size, value, np.intc)
        self.arrays.append(array)
        return <int*>address(array, np.intc, (size,))

    cdef inline int random(self, int n) noexcept nogil:
        self.state = self.state * 6364136223846793005ULL + 1442695040888963407ULL
        return ((self.state >> 32) * n) >> 32

    cdef inline void count(self, int a, int b, int change) noexcept nogil:
        cdef int last
        a, b = min(a, b), max(a, b)
        if self.times[a * self.p + b] == 0:
            self.n_open -= 1
            last = self.open_pairs[self.n_open]
            self.open_pairs[self.place[a * self.p + b]] = last
            self.place[last] = self.place[a * self.p + b]
        self.times[a * self.p + b] += change
        self.times[b * self.p + a] += change
        if self.times[a * self.p + b] == 0:
            self.open_pairs[self.n_open] = a * self.p + b
            self.place[a * self.p + b] = self.n_open
            self.n_open += 1

    cdef void put(self, int block, int slot, int new) noexcept nogil:
        """Put species ``new``, or nothing if it is -1, in a slot of a block."""
        cdef int j, other, old = self.blocks[block * self.k + slot]
        cdef int* held
        for j in range(self.k):
            other = self.blocks[block * self.k + j]
            if j != slot and other >= 0:
                if old >= 0:
                    self.count(old, other, -1)
                if new >= 0:
                    self.count(new, other, 1)
        self.blocks[block * self.k + slot] = new
        if old >= 0:
            self.n_member[old] -= 1
            held = self.member + 2 * self.p * old
            for j in range(self.n_member[old]):
                if held[j] == block:
                    held[j] = held[self.n_member[old]]
        if new >= 0:
            self.member[2 * self.p * new + self.n_member[new]] = block
            self.n_member[new] += 1

    cdef void fill(self, int block) noexcept nogil:
        """Fill each empty slot with the species that closes most pairs, or is in fewest blocks."""
        cdef int slot, j, other, species, best
        cdef long gain, most
        for slot in range(self.k):
            if self.blocks[block * self.k + slot] >= 0:
                continue
            best, most = -1, -(1 << 30)
            for species in range(self.p):
                gain = -self.n_member[species]
                for j in range(self.k):
                    other = self.blocks[block * self.k + j]
                    if other == species:
                        break
                    if other >= 0 and self.times[other * self.p + species] == 0:
                        gain += 1 << 16
                else:
                    if gain > most:
                        best, most = species, gain
            self.put(block, slot, best)

    cdef void drop_block(self) noexcept nogil:
        cdef int block, a, b, alone, worst = 0, fewest = 1 << 30
        cdef const int* members
        for block in range(self.n_blocks):
            alone = 0
            members = self.blocks + block * self.k
            for a in range(self.k):
                for b in range(a):
                    alone += self.times[members[a] * self.p + members[b]] == 1
            if alone < fewest:
                worst, fewest = block, alone
        self.n_blocks -= 1
        for a in range(self.k):
            self.put(worst, a, -1)
        for a in range(self.k if worst < self.n_blocks else 0):
            b = self.blocks[self.n_blocks * self.k + a]
            self.put(self.n_blocks, a, -1)
            self.put(worst, a, b)

    cdef void swap(self) noexcept nogil:
        """Close a random open pair by the swap that gains the most weight, if any gains."""
        cdef int pair = self.open_pairs[self.random(self.n_open)]
        cdef int stay = pair // self.p, new = pair % self.p
        cdef int _, i, slot, j, block, old, gain, closed, ties = 0
        cdef int most = 0, best_block = -1, best_slot = 0, best_new = 0
        cdef const int* members
        cdef Py_ssize_t row
        for _ in range(2):
            stay, new = new, stay
            row = new * self.p
            for i in range(self.n_member[stay]):
                block = self.member[2 * self.p * stay + i]
                members, closed = self.blocks + block * self.k, 0
                for j in range(self.k):
                    closed += (self.times[row + members[j]] == 0) * self.weight[row + members[j]]
                for slot in range(self.k):
                    old = members[slot]
                    if old == stay:
                        continue
                    gain = closed - (self.times[row + old] == 0) * self.weight[row + old]
                    for j in range(self.k):
                        pair = old * self.p + members[j]
                        gain -= (self.times[pair] == 1) * self.weight[pair]
                    if gain > most:
                        most, ties = gain, 0
                    if gain == most:
                        ties += 1
                        if self.random(ties) == 0:
                            best_block, best_slot, best_new = block, slot, new
        if best_block >= 0:
            self.put(best_block, best_slot, best_new)
        else:
            self.weight[stay * self.p + new] += 1
            self.weight[new * self.p + stay] += 1
