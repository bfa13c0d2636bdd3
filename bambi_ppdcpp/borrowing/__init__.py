"""How much of the historical data to use, and what using it did to the posterior.

`base` defines a borrowing method, and `methods` holds one file for each. `resolve` turns the
user's `borrow` argument into a method. `gain` and `influence` measure the effect of borrowing.
"""
