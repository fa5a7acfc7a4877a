"""Repeat the appendix's comparison of the mixture proposal with M-PMC adaptation.

The paper's proposal matches the moments of p(z | y). M-PMC instead adapts K free components by EM,
beside the same defensive one. Both are written here, for one site at a time, at the true
parameters.
"""

import numpy as np
import pandas as pd
from common import Truth, arguments, gaussian, replicate, report
from scipy.special import logsumexp, softmax
from scipy.stats import entropy, multivariate_normal

ALPHA, N_DRAWS, N_ROUNDS = 0.9, 5000, 6


class Mixture:
    def __init__(self, shares, components):
        self.shares = np.array(shares)
        self.parts = [multivariate_normal(mean, cov) for mean, cov in components]

    def draw(self, rng):
        sizes = rng.multinomial(N_DRAWS, self.shares)
        return np.vstack(
            [gaussian(rng, p.mean, p.cov, n) for p, n in zip(self.parts, sizes, strict=True)]
        )

    def log_parts(self, z):
        return np.log(self.shares)[:, None] + np.array([part.logpdf(z) for part in self.parts])

    def logpdf(self, z):
        return logsumexp(self.log_parts(z), axis=0)


def moments(z, weights):
    return np.average(z, 0, weights), np.cov(z.T, aweights=weights, ddof=0)


def one_site(rng, p):
    truth = Truth.draw(rng, 100, p)
    y, mu, sigma = truth.counts(rng)[0], truth.exog.to_numpy()[0] @ truth.coef, truth.sigma
    prior = multivariate_normal(np.zeros(p), sigma)

    def sample(proposal):
        z = proposal.draw(rng)
        target = prior.logpdf(z) + (y * (mu + z) - np.exp(mu + z)).sum(axis=1)
        return z, softmax(target - proposal.logpdf(z))

    precision = np.linalg.inv(sigma) + np.diag(y + 0.5)
    mean = np.linalg.solve(precision, (y + 0.5) * (np.log(y + 0.5) - mu))
    cov = np.linalg.inv(precision)
    for _ in range(3):
        mean, cov = moments(*sample(Mixture([ALPHA, 1 - ALPHA], [(mean, cov), (mean, sigma)])))
    ours = Mixture([ALPHA, 1 - ALPHA], [(mean, cov), (mean, sigma)])

    found = {}
    for n_free in (1, 2):
        free = [(gaussian(rng, mean, cov / 4), cov) for _ in range(n_free)]
        shares = np.full(n_free, 1 / n_free)
        for _ in range(N_ROUNDS):
            adapted = Mixture([*ALPHA * shares, 1 - ALPHA], [*free, (mean, sigma)])
            z, weights = sample(adapted)
            owned = softmax(adapted.log_parts(z), axis=0)[:-1] * weights
            shares, free = owned.sum(axis=1) / owned.sum(), [moments(z, w) for w in owned]
        found[f"KL × 1000, K = {n_free}"] = 1000 * np.mean(adapted.logpdf(z) - ours.logpdf(z))
        if n_free == 1:
            found["perplexity ratio"] = np.exp(entropy(sample(ours)[1]) - entropy(weights))
    return found


if __name__ == "__main__":
    options = arguments(__doc__, 200)
    rows = {
        p: pd.DataFrame(replicate(one_site, options.tables, options.jobs, p, p=p)).quantile(
            [0.05, 0.95]
        )
        for p in (2, 3, 5, 7)
    }
    report("proposals", pd.concat(rows, names=["p", "quantile"]), 3)
