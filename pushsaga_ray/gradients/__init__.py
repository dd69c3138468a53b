"""Estimates of a node's gradient: full, sampled, SAGA, SVRG and SARAH."""
