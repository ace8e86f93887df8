"""What the estimate of the plant advises: predictions, the best run, set points to hold, and the gain so far."""
