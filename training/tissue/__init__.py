"""The network that tells usable tissue from glass and artefacts.

Its tissue is real, its artefacts synthetic.
"""
