"""The zoo: one file a model, each a declarative PyMC graph."""
