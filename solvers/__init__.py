"""EG, EM, dual Newton, the conic back ends and the certificate. Solvers know arrays, and nothing of x-rays."""
