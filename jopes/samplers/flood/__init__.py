"""Follow all prefixes of a merged distribution that pass a test, each of them once.

That is a *flood*. It spreads through the tree of prefixes stage by stage: it extends each prefix by
every word of the next stage, and keeps the children that pass. In a search a child passes if it is
above a threshold, and in `draws` if a random draw reaches it in time. `distributions.merged.form`
says what a stage, a word and the head are.

It serves the likely outcomes only, as it leaves the cutoff and far tails to the walk.
"""
