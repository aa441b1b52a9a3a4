"""Which model is best: the one comparison of finished runs, and the choice among them inside each fold."""
