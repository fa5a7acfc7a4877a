# One species' likelihood with a random intercept u ~ N(0, t) for each group of sites.
#
# A group's likelihood is the integral over u of its counts' likelihoods at mu + u. That integrand is
# log-concave, and has the shapes that one count's has, so it gets the same rules. By Louis' formula
# the score is the mean of a score at each node, and the information their mean less their variance.
#
# Where the counts pin u down, or t is large, those nearly cancel. There u is taken to hold the group's mean of x'b,
# and t enters through the density of u. Elsewhere, as when t is zero, a derivative in t is half of
# two in u.

cdef enum:
    MAX_SWEEPS = 100

cdef double MODE_TOLERANCE = 0.1  # in posterior deviations; the nodes need no better centre


cdef struct Prior:
    # The distribution of u.
    double v, precision
    int rule


cdef struct Sums:
    # Over a group's sites, at one u: the log-likelihood, its slope, and minus its curvature.
    double u, loglike, slope, bend


@cython.final
cdef class Groups:
    """The sites, sorted by group, and the work space to integrate one species over them.

    Parameters
    ----------
    design : ndarray of shape (n, d)
    groups : ndarray of shape (n,)
        A code from 0 for each site.
    """

    cdef object arrays
    cdef const double* design
    cdef const Py_ssize_t* site
    cdef const Py_ssize_t* first  # each group's place among the sorted sites, then n
    cdef Py_ssize_t n, d, n_groups, n_vecs
    cdef vec* y
    cdef vec* offset
    cdef vec* seen
    cdef vec* mu
    cdef vec* shifted
    cdef Count* counts  # for each node and then the mode, n_vecs of them
    cdef Sums* sums  # likewise, n_groups of them
    cdef double* edges  # each group's reach from its mode: to the left, then to the right
    cdef double* means  # over u, for each site: its score, mu_mu, mu_v and mu_t
    cdef double* by_group  # the log-likelihood, E[u] and the score
    cdef double* centre
    cdef double* at_node

    def __init__(self, design, groups):
        cdef Py_ssize_t n, d, G = groups.max() + 1, n_vecs
        n, d = design.shape
        n_vecs = (n + LANES - 1) // LANES
        self.n, self.d, self.n_groups, self.n_vecs = n, d, G, n_vecs
        site = np.argsort(groups, kind="stable")
        first = np.searchsorted(groups[site], np.arange(G + 1))
        design = np.ascontiguousarray(design[site])
        vectors = np.zeros(LANES * n_vecs * (5 + 6 * (MOST_NODES + 1)))
        numbers = np.zeros(4 * G * (MOST_NODES + 1) + 2 * G + 4 * n + (d + 4) * G + 2 * d + 2)
        self.arrays = site, first, design, vectors, numbers
        self.design = doubles(design, (n, d))
        self.site = <Py_ssize_t*>address(site, np.intp, (n,))
        self.first = <Py_ssize_t*>address(first, np.intp, (G + 1,))
        self.y = <vec*>doubles(vectors, vectors.shape)
        self.offset, self.seen, self.mu = self.y + n_vecs, self.y + 2 * n_vecs, self.y + 3 * n_vecs
        self.shifted, self.counts = self.y + 4 * n_vecs, <Count*>(self.y + 5 * n_vecs)
        self.sums = <Sums*>doubles(numbers, numbers.shape)
        self.edges = <double*>(self.sums + G * (MOST_NODES + 1))
        self.means = self.edges + 2 * G
        self.by_group = self.means + 4 * n
        self.centre = self.by_group + (d + 4) * G
        self.at_node = self.centre + d

    def derivatives(self, counts, offset, params):
        """Integrate (m, n) counts at (m, d + 2) parameters: the coefficients, v and t.

        Returns
        -------
        cells : ndarray of shape (m, 2, n)
            The means over u of each count's score in mu, and of minus its second derivative.
        groups : ndarray of shape (m, G, d + 4)
            Each group's log-likelihood less the saturated one, its E[u], and its score.
        information : ndarray of shape (m, d + 2, d + 2)
        """
        cdef Py_ssize_t j, i, m = len(counts), n = self.n, size = self.d + 2
        cdef Py_ssize_t per_species = self.n_groups * (size + 2)
        cdef const double* y = doubles(counts, (m, n))
        cdef const double* o = doubles(offset, (m, n))
        cdef const double* at = doubles(params, (m, size))
        cells, groups = np.empty((m, 2, n)), np.empty((m, self.n_groups, size + 2))
        information, total = np.empty((m, size, size)), np.empty(size)
        cdef double* cells_out = doubles(cells, cells.shape)
        cdef double* groups_out = doubles(groups, groups.shape)
        cdef double* H = doubles(information, information.shape)
        cdef double* score = doubles(total, total.shape)
        with nogil:
            for j in range(m):
                self.load(y + j * n, o + j * n)
                self.evaluate(at + j * size, score, H + j * size * size)
                memcpy(groups_out + j * per_species, self.by_group, per_species * sizeof(double))
                for i in range(n):
                    cells_out[2 * j * n + self.site[i]] = self.means[4 * i]
                    cells_out[(2 * j + 1) * n + self.site[i]] = self.means[4 * i + 1]
        return cells, groups, information

    cdef void load(self, const double* counts, const double* offset) noexcept nogil:
        cdef Py_ssize_t i
        cdef bint seen
        for i in range(self.n):
            seen = offset[self.site[i]] != -INFINITY
            lane(self.y, i)[0], lane(self.seen, i)[0] = counts[self.site[i]], seen
            lane(self.offset, i)[0] = offset[self.site[i]] if seen else 0
        for i in range(self.n_groups):
            self.sums[MOST_NODES * self.n_groups + i].u = 0

    cdef inline const double* cell(self, Py_ssize_t node, Py_ssize_t i) noexcept nogil:
        """Return site i's Count at a node, whose fields lie LANES apart."""
        return lane(<vec*>(self.counts + node * self.n_vecs + i // LANES), i % LANES)

    cdef void sweep(self, Py_ssize_t node, const Latent* latent) noexcept nogil:
        """Integrate every count at its group's u for one node, and sum by group."""
        cdef Py_ssize_t g, i, part
        cdef Sums* sums = self.sums + node * self.n_groups
        cdef Count* counts = self.counts + node * self.n_vecs
        cdef const double* cell
        for g in range(self.n_groups):
            for i in range(self.first[g], self.first[g + 1]):
                lane(self.shifted, i)[0] = lane(self.mu, i)[0] + sums[g].u
        for i in range(self.n_vecs):
            counts[i] = integrate_count(self.y[i], self.shifted[i], latent)
            for part in range(6):
                (<vec*>(counts + i))[part] = (<vec*>(counts + i))[part] * self.seen[i]
        for g in range(self.n_groups):
            sums[g].loglike, sums[g].slope, sums[g].bend = 0, 0, 0
            for i in range(self.first[g], self.first[g + 1]):
                cell = self.cell(node, i)
                sums[g].loglike += cell[0]
                sums[g].slope += cell[LANES]
                sums[g].bend += cell[3 * LANES]

    cdef void find_modes(self, const Latent* latent, const Prior* outer) noexcept nogil:
        """Take Newton steps from the last modes. Where those are slow, stride out and bisect."""
        cdef Py_ssize_t g, turn
        cdef Sums* modes = self.sums + MOST_NODES * self.n_groups
        cdef double* bracket
        cdef double slope, bend, step, stride, reach = 3 + sqrt(lane(&latent.v, 0)[0])
        cdef bint settled
        for g in range(self.n_groups):
            self.edges[2 * g], self.edges[2 * g + 1] = -INFINITY, INFINITY
            modes[g].u = min(max(modes[g].u, -6 * sqrt(outer.v)), 6 * sqrt(outer.v))
        for turn in range(MAX_SWEEPS):
            self.sweep(MOST_NODES, latent)
            settled = True
            for g in range(self.n_groups):
                slope = modes[g].slope - outer.precision * modes[g].u
                bend, bracket = modes[g].bend + outer.precision, self.edges + 2 * g
                if slope * slope > MODE_TOLERANCE**2 * min(bend, bend * bend):
                    settled, bracket[slope < 0] = False, modes[g].u
                    step = min(max(slope / bend, -reach), reach)
                    if bracket[1] - bracket[0] == INFINITY:
                        stride = max(fabs(step), (turn - 3) * (1 + fabs(modes[g].u) / 8))
                        modes[g].u += stride if slope > 0 else -stride
                    elif bracket[0] < modes[g].u + step < bracket[1] and (turn < 6 or turn % 2):
                        modes[g].u += step
                    else:
                        modes[g].u = (bracket[0] + bracket[1]) / 2
            if settled:
                return

    cdef void find_edges(self, int side, const Latent* latent, const Prior* outer) noexcept nogil:
        """Find where each integrand has fallen by DROP, by Newton's method on a log-log scale."""
        cdef Py_ssize_t g, _
        cdef const Sums* modes = self.sums + MOST_NODES * self.n_groups
        cdef Sums* trial = self.sums
        cdef double* reach = self.edges + side
        cdef double fall, slope, power, sign = 2 * side - 1
        cdef bint settled
        for g in range(self.n_groups):
            reach[2 * g] = sqrt(2 * DROP / (modes[g].bend + outer.precision))
        for _ in range(MAX_SWEEPS):
            for g in range(self.n_groups):
                trial[g].u = modes[g].u + sign * reach[2 * g]
            self.sweep(0, latent)
            settled = True
            for g in range(self.n_groups):
                fall = max(log_joint(modes + g, outer) - log_joint(trial + g, outer), 1e-3)
                slope = sign * (outer.precision * trial[g].u - trial[g].slope)
                power = max(reach[2 * g] * slope / fall, 1)
                reach[2 * g] *= exp(max(log(DROP / fall) / power, -1))
                settled = settled and DROP / 2 < fall < 2 * DROP
            if settled:
                return

    cdef double evaluate(self, const double* params, double* score, double* H) noexcept nogil:
        """Return the log-likelihood, and write its score and information."""
        cdef Py_ssize_t g, i, a, b, node, d = self.d, size = self.d + 2
        cdef Latent latent = latent_of(splat(params[d]))
        cdef double t = max(params[d + 1], LEAST_VARIANCE)
        cdef Prior outer = Prior(t, 1 / t, rule_for(t))
        cdef const Sums* modes = self.sums + MOST_NODES * self.n_groups
        cdef double mu, loglike = 0
        for i in range(self.n):
            mu = lane(self.offset, i)[0]
            for a in range(d):
                mu += params[a] * self.design[i * d + a]
            lane(self.mu, i)[0] = mu * lane(self.seen, i)[0]
        self.find_modes(&latent, &outer)
        self.find_edges(0, &latent, &outer)
        self.find_edges(1, &latent, &outer)
        for node in range(RULE_NODES[outer.rule]):
            for g in range(self.n_groups):
                self.sums[node * self.n_groups + g].u = modes[g].u + self.edges[2 * g + 1] - (
                    NODE[outer.rule][node] * (self.edges[2 * g] + self.edges[2 * g + 1])
                )
            self.sweep(node, &latent)

        memset(score, 0, size * sizeof(double))
        memset(H, 0, size * size * sizeof(double))
        memset(self.means, 0, (self.centre - self.means) * sizeof(double))
        for g in range(self.n_groups):
            self.add_group(g, &outer, H)
            loglike += self.by_group[g * (size + 2)]
            for a in range(size):
                score[a] += self.by_group[g * (size + 2) + 2 + a]
        for a in range(size):
            for b in range(a):
                H[b * size + a] = H[a * size + b]
        return loglike

    cdef void add_group(self, Py_ssize_t g, const Prior* outer, double* H) noexcept nogil:
        """Write a group's results, and add to the lower triangle of the information."""
        cdef Py_ssize_t i, a, b, node, d = self.d, size = self.d + 2
        cdef const Sums* mode = self.sums + MOST_NODES * self.n_groups + g
        cdef double* out = self.by_group + g * (size + 2)
        cdef double* score = out + 2
        cdef double[MOST_NODES] weight
        cdef double total = 0, top = log_joint(mode, outer), x
        cdef bint pinned = mode.bend + 1 > outer.precision
        memset(self.centre, 0, d * sizeof(double))
        for i in range(self.first[g], self.first[g + 1] if pinned and mode.bend > 1e-200 else 0):
            for a in range(d):
                self.centre[a] += self.cell(MOST_NODES, i)[3 * LANES] * self.design[i * d + a] / mode.bend

        for node in range(RULE_NODES[outer.rule]):
            weight[node] = exp(log_joint(self.sums + node * self.n_groups + g, outer) - top)
            weight[node] *= NODE_WEIGHT[outer.rule][node]
            total += weight[node]
        out[0] = top + log(total * (self.edges[2 * g] + self.edges[2 * g + 1]))
        out[0] -= 0.5 * log(2 * M_PI * outer.v)
        for node in range(RULE_NODES[outer.rule]):
            x = weight[node] / total
            self.add_node(g, node, x, pinned, outer, H)
            out[1] += x * self.sums[node * self.n_groups + g].u
            for a in range(size):
                score[a] += x * self.at_node[a]
                for b in range(a + 1):
                    H[a * size + b] -= x * self.at_node[a] * self.at_node[b]

        for a in range(size):
            for b in range(a + 1):
                H[a * size + b] += score[a] * score[b]
        for a in range(d):
            H[(d + 1) * size + a] += self.centre[a] * out[1] * outer.precision**2
            for b in range(a + 1):
                H[a * size + b] += self.centre[a] * self.centre[b] * outer.precision
            for i in range(self.first[g], self.first[g + 1]):
                x = self.design[i * d + a] - self.centre[a]
                H[d * size + a] += self.means[4 * i + 2] * x
                H[(d + 1) * size + a] += self.means[4 * i + 3] * x
                for b in range(a + 1):
                    H[a * size + b] += self.means[4 * i + 1] * x * (self.design[i * d + b] - self.centre[b])

    cdef void add_node(
        self, Py_ssize_t g, Py_ssize_t node, double weight, bint pinned, const Prior* outer, double* H
    ) noexcept nogil:
        """Leave a node's score in ``at_node``, and add its share to the means and to H's corner."""
        cdef Py_ssize_t i, a, d = self.d, size = self.d + 2
        cdef const Sums* sums = self.sums + node * self.n_groups + g
        cdef const double* cell
        cdef double l1, l2, l3, l4, third = 0, fourth = 0, v_v = 0, v_t = 0, t_t
        cdef double slope = sums.slope, pull = outer.precision * sums.u
        for a in range(d):
            self.at_node[a] = self.centre[a] * (pull - slope)
        self.at_node[d] = 0
        for i in range(self.first[g], self.first[g + 1]):
            cell = self.cell(node, i)
            l1, l2 = cell[LANES], -cell[3 * LANES]
            for a in range(d):
                self.at_node[a] += l1 * self.design[i * d + a]
            self.at_node[d] += cell[2 * LANES]
            v_v += cell[5 * LANES]
            self.means[4 * i] += weight * l1
            self.means[4 * i + 1] -= weight * l2
            self.means[4 * i + 2] += weight * cell[4 * LANES]
            if not pinned:
                l3 = -2 * (cell[4 * LANES] + l1 * l2)
                l4 = -4 * (cell[5 * LANES] + 0.5 * l2 * l2 + l1 * (l3 + l1 * l2))
                third, fourth = third + l3, fourth + l4
                self.means[4 * i + 3] -= weight * (slope * l2 + 0.5 * l3)
                v_t += slope * cell[4 * LANES] - 0.5 * (0.5 * l4 + l2 * l2 + l1 * l3)
        if pinned:
            self.at_node[d + 1] = 0.5 * (pull * pull - outer.precision)
            t_t = outer.precision * (pull * pull - 0.5 * outer.precision)
        else:
            self.at_node[d + 1] = 0.5 * (slope * slope - sums.bend)
            t_t = -(0.25 * fourth + 0.5 * sums.bend**2 + slope * (third - slope * sums.bend))
        H[d * size + d] += weight * v_v
        H[(d + 1) * size + d] += weight * v_t
        H[size * size - 1] += weight * t_t


cdef inline double log_joint(const Sums* sums, const Prior* outer) noexcept nogil:
    return sums.loglike - 0.5 * outer.precision * sums.u * sums.u
