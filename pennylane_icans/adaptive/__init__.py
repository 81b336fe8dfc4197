"""``icans.adapt``: ADAPT-VQE on finite shots (Grimsley et al., arXiv:1812.11173).

``ansatz`` turns the user's circuit and pool into a cost whose parameters also say which gates it
has. So a growing circuit is one run of one optimizer, with the ledger, checkpoint and referee of
``minimize``. ``method`` takes turns at two things: ``screening`` the pool, which feeds the
``beliefs`` about each gate, and training the angles.
"""
