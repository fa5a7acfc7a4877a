"""Estimation: arrays in, arrays out. Nothing here knows labels, pandas or statsmodels.

Notation, for the whole package:

======== ============================== ==========================================================
symbol   name in the code               meaning
======== ============================== ==========================================================
n, i     ``n_sites``                    sites
p, j     ``n_species``                  species
d        ``n_columns``                  columns of the design
C, k     ``blocks``, (C, k)             blocks, and the species in each
lambda   ``weights``, (C,)              the blocks' weights; in the kernel, a Poisson rate
D        ``layout.size``                parameters: p d + p (p + 1) / 2
q        ``block_layout.size``          a block's parameters; in a test, its constraints
N        ``n_particles``                particles for one cell, which is a block at a site
G        ``groups``, ``levels``, (n,)   clusters, or a random term's groups or places
r, K     ``random.design``, (n, r)      a site's random effects, and their covariance's free entries
P        ``residuals``                  with random terms, the inverse covariance of the stand-ins
Y, o     ``counts``, ``offset``         (p, n) in a Problem, and (n, p) in the user's tables
X        ``design``, ``exog``           (n, d): orthogonal in a Problem, and as the user gave it
B        ``coef``, (p, d)               coefficients, stored as B'
Sigma    ``sigma``, (p, p)              the latent covariance; ``omega`` is a block's inverse
mu       ``mu``, (p, n)                 o + X B, stored transposed
theta    ``theta``, ``params``, (D,)    B and Sigma, flat: internal, and the user's
H, J     ``Sensitivity``, ``Scores``    the Godambe matrices
======== ============================== ==========================================================
"""
