"""Chooses the next programs to play. A run asks it after each result, and so does advice.

situation   what has been measured, and what the lab can do next
belief      samples of the posterior
offers      the rows that each field can play
forecasts   what each row would read for each sample
allocation  the best shares of the time to come
choice      the next batch, a new field to try, or the end
"""
