"""Write an output so that a failure, a kill, a full disk or a second run loses nothing.

An output is built in a work folder beside its place, checked, and then moved there. One rule holds
for all that is removed or replaced on the way: distrecon must be able to tell that it wrote it, and
the command must not read it. docs/outputs.md describes this for users.
"""
