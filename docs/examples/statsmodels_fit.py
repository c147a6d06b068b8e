"""Maximum likelihood through statsmodels, on Spector and Mazzeo's grades data."""

import numpy as np
import statsmodels.api as sm

from trustlift import trust_pg2

data = sm.datasets.spector.load_pandas()
model = sm.Logit(data.endog, sm.add_constant(data.exog))

newton = model.fit(disp=False)
ours = model.fit(method="minimize", min_method=trust_pg2, gtol=1e-10, disp=False)
print(ours.summary())

assert ours.mle_retvals["converged"]
np.testing.assert_allclose(ours.params, newton.params, rtol=1e-6)
np.testing.assert_allclose(ours.bse, newton.bse, rtol=1e-6)
