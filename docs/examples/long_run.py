"""Watch a long run with a `tqdm` bar, and plot its convergence in convergence.png."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize, rosen, rosen_der, rosen_hess_prod
from tqdm import tqdm

from trustlift import trust_pg2

history = []
with tqdm(unit=" iterations") as bar:

    def watch(intermediate_result):  # SciPy goes by the name of this argument
        state = intermediate_result
        passes = state.njev + state.nhev
        history.append((passes, state.fun, state.optimality, state.trust_radius))
        bar.set_postfix(f=state.fun, g=state.optimality, passes=passes, refresh=False)
        bar.update()

    result = minimize(
        rosen,
        np.zeros(500),
        jac=rosen_der,
        hessp=rosen_hess_prod,
        method=trust_pg2,
        callback=watch,
    )

passes, *curves = np.transpose(history)
for curve, label in zip(curves, ["f", "‖g‖", "radius"], strict=True):
    plt.semilogy(passes, curve, label=label)
plt.xlabel("gradients + products")
plt.legend()
plt.savefig("convergence.png")
assert result.success
