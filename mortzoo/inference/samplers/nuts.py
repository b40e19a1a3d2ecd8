from mortzoo.inference.method import NUTS_TARGETS, Estimate, Job, serves
from mortzoo.models.core import Model
@serves("nuts", Model)
def nuts(job): ...
