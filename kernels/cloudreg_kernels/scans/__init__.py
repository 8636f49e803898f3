"""The arithmetic of scan registration. No kernel searches for neighbours in a tree.

A kernel is either given neighbour indices, where -1 means that there is none, or reads them from
a station's look-up table.
"""
