"""Covariances, tests, profiles and the bootstrap, as functions of the record of a fit."""
