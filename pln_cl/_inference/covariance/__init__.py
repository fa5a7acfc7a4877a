"""Covariances of the estimates. Each ``cov_type`` is a CovarianceType."""

from pln_cl._inference.covariance import base, cluster, model, sandwich, variational

FOR_LIKELIHOOD: tuple[type[base.CovarianceType], ...] = (
    model.Model,
    sandwich.Sandwich,
    cluster.Cluster,
    cluster.Robust,
)
FOR_BOUND = (variational.BoundSandwich, variational.Variational, variational.Jackknife)
