"""The default method: a control-function test on a series (sieve) regression.

With V = T - E[T | X], an additive confounder gives E[Y | T, X] = g(T, X) + m(V). The control
function m is called the confounder's trace. `run.py` lists the steps of the test that m = 0.
"""
