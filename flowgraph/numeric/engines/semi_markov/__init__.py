"""Measures of a semi-Markov process, from its Markov renewal kernel.

kernel      what a kernel gives, and the kernel of a Markov chain
embedded    its embedded chain, and the error of a measure that is computed on that
passage     first passages
long_run    shares of time, frequencies and their variance
totals      rewards over the whole future, and discounted ones
transient   curves in time; `tilting` serves those that have decayed, and `periodic` those over many periods
interval    the probability of an occurrence between two times
engine      sends each question to one of these
"""
