"""The law of each subject's scores given their data, and integrals over it."""
