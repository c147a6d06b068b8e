"""Fit a `torch.nn.Module`, and get error bars for its parameters."""

import numpy as np
import torch
from scipy.optimize import minimize
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from trustlift import from_torch, trust_pg2

torch.manual_seed(0)
X = torch.randn(500, 3, dtype=torch.float64)
counts = torch.poisson(torch.exp(0.5 * X[:, 0] - 0.3 * X[:, 1] + 1))
model = torch.nn.Linear(3, 1, dtype=torch.float64)
named = dict(model.named_parameters())


def negative_log_likelihood(x):
    # `vector_to_parameters` would cut the graph, so call the model with views of x.
    parts = x.split([each.numel() for each in named.values()])
    views = {
        name: part.view_as(named[name]) for name, part in zip(named, parts, strict=True)
    }
    log_rate = functional_call(model, views, X)[:, 0]
    return torch.sum(log_rate.exp() - counts * log_rate)


x0 = parameters_to_vector(model.parameters()).detach().numpy()
result = minimize(x0=x0, method=trust_pg2, **from_torch(negative_log_likelihood))
vector_to_parameters(torch.tensor(result.x), model.parameters())

errors = np.sqrt(np.diag(result.hess_inv))
for value, error in zip(result.x, errors, strict=True):
    print(f"{value:7.3f} ± {error:.3f}")
assert result.success
assert (np.abs(result.x - [0.5, -0.3, 0, 1]) < 4 * errors).all()
