"""Tuning, sweeping and validating the filters of difffilter."""
