"""Data Exchange and NeXus files, which describe their own scan.

opening.py tells the layouts apart, and exchange.py and nexus.py read them. The other modules each
read one kind of fact. docs/beamline-files.md lists the fields.
"""
