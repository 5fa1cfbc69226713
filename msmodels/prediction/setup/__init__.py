"""What solver and simulator share: the model's graph, start rows, the study and its totals."""
