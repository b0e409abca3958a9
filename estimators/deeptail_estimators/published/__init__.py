"""The estimators as their papers give them. They are the baselines of the tuned ones, and `auto` never picks them."""
