"""Gaussian fields with any covariance at any points, by a sparse Cholesky factor.

The method is Vecchia's (1988), with the coarse-to-fine order and the groups of Schaefer, Katzfuss and Owhadi (2021).
Each group is conditioned on its nearest earlier points, which gives the inverse Cholesky factor of that sparsity
with the least Kullback-Leibler divergence.

Saved noise means a field only through this factor. So whatever changes its order, its neighbours or its constants
needs a new `support.field_version`.
"""
