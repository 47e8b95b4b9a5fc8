"""Fits with grouping factors beside the subject, such as sites. Their Normal effects b enter the signal as Z b.

system      b integrated out of a Gaussian model, from its Gram matrix
gaussian    the exact likelihood that this gives
sampled     for any other model, a Normal approximation to the posterior of b, which is kept up during the ascent
effects     what a fit keeps of b
fitting     the whole fit
"""
