"""Chooses the next programs to play. A run asks it after each result, and so does advice.

situation       what has been measured, and what the lab can do next
belief          samples of the posterior
offers          the rows that each field can play
forecasts       what each row would read for each sample
allocation      the best shares of the time to come
quiet_lengths   how long a train may stay quiet in a new direction
new_fields      whether a new field is worth a try
choice          the next batch, a new field to try, or the end
"""
