"""The science on plain arrays, with no BIDS and no Nipype.

python examples/arrays.py
"""

import numpy as np

from aslflow.methods import Constants, KineticModel, fit_transit_time

constants = Constants(t1_blood=1.65, t1_tissue=1.3, labeling_efficiency=0.85)

one_delay = KineticModel(pulsed=False, delays=np.array([1.8]), durations=np.array([1.8]), constants=constants)
print(f"A difference of 1% of M0 is a CBF of {0.01 / one_delay.in_blood()[0]:.1f}")

# A block of tissue with a CBF of 60 and a transit time of 1.2 s, at five delays.
model = KineticModel(False, np.array([0.25, 0.7, 1.2, 1.7, 2.2]), np.full(5, 1.4), constants)
m0 = np.full((20, 20, 10), 1000.0)
deltam = m0[..., None] * 60 * model.in_tissue(att=1.2, rate=1 / 1.3 + 60 / 6000 / 0.9)
deltam += np.random.default_rng(0).normal(0, 1, deltam.shape)

fit = fit_transit_time(deltam, m0, model, mask=m0 > 0, zooms=(3, 3, 4))
print(f"Fitted: CBF {fit.cbf.mean():.0f}, transit time {fit.att.mean():.1f} s")
