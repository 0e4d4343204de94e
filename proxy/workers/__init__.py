"""`--workers`: a supervisor shares connections among several processes, which act as one proxy."""
