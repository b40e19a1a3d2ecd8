"""`Model` and its hooks, what a graph declares about itself, priors, and evaluation on draws."""

from .evaluation import axis, check_size, evaluate, flat_draws, in_years, labelled, posterior_dataset
from .model import Model, Part, build_graph, rate_dims, require_model, takes_reference
from .priors import ModelsOwn, Priors, UnsavedPrior, edited_priors, edits_in, is_fixed, support
from .roles import declare, declared, loadings, named_behind, parameter_behind, period_indices, role
