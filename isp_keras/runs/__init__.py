"""One run: plan it, solve, judge the result, follow the training and store it all."""
