"""The same from PyTorch, whose tensors are passed back as they are."""

import numpy as np
import torch
from scipy.optimize import minimize

from trustlift import trust_pg2

A = torch.randn(30, 20, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def loss(w):
    return torch.sum((torch.outer(w[:30], w[30:]) - A) ** 2)


def value_and_gradient(w):
    w = torch.tensor(w, requires_grad=True)
    value = loss(w)
    return value, torch.autograd.grad(value, w)[0]


def hessp(w, p):
    return torch.autograd.functional.vhp(loss, torch.tensor(w), torch.tensor(p))[1]


result = minimize(
    value_and_gradient, np.zeros(50), jac=True, hessp=hessp, method=trust_pg2
)
best = float(torch.sum(torch.linalg.svdvals(A)[1:] ** 2))
print(f"rank-1 misfit {result.fun:.6f}; by the SVD, {best:.6f}")
assert result.success
assert abs(result.fun - best) < 1e-6
