"""Covariances of the estimates. Each ``cov_type`` is a CovarianceType."""

from pln_cl._inference.covariance import cluster, model, sandwich, variational

# What a fit can ask for. The first of each is the default.
FOR_LIKELIHOOD = (model.Model, sandwich.Sandwich, cluster.Cluster, cluster.Robust)
FOR_GROUPS = (model.Model,)
FOR_BOUND = (variational.Sandwich, variational.Variational, variational.Jackknife)
