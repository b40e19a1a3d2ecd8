"""method="gibbs" for the cause-of-death model.

The paper moves one parameter at a time. The factors tie every age to every other, so such a chain crawls,
and blocks of whitened coordinates take its place.
"""

from mortzoo.inference.method import serves
from mortzoo.inference.samplers.block_metropolis import block_metropolis
from mortzoo.models.causes.cause_of_death import CauseOfDeath

serves("gibbs", CauseOfDeath)(block_metropolis)
