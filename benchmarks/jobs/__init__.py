"""Twelve large jobs, as they reach `minimize`: one function for f and its gradient.

Each is built from a seed and a size. A noisy one also has an `exact` form, by which its
answers are judged. The second half is held out: tune on the first.
"""

from .imaging import Deblurring, Tomography
from .inverse import Darcy, Reactor
from .learning import Embedding, Factorization, Network, TextClassifier
from .physics import Cantilever, Cluster, Film, Superconductor

TUNING = {
    "cluster": Cluster,
    "cantilever": Cantilever,
    "deblurring": Deblurring,
    "factorization": Factorization,
    "darcy": Darcy,
    "network": Network,
}
HELD_OUT = {
    "text": TextClassifier,
    "superconductor": Superconductor,
    "tomography": Tomography,
    "film": Film,
    "reactor": Reactor,
    "embedding": Embedding,
}
JOBS = TUNING | HELD_OUT
