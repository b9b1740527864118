"""Members dressed with normal errors: the predictive of best-member dressing with `errors="regression"`."""

from typing import ClassVar

from xens.distributions.family import Parameters
from xens.distributions.mixture import COMPONENT, TAIL_PARAMETERS
from xens.distributions.normal_mixture import NormalComponents, NormalMixture
from xens.kernels.compile import Array


class DressedNormal(NormalMixture):
    parameters: ClassVar = {
        **dict.fromkeys(("component_weight", "component_location", "component_scale"), (COMPONENT,)),
        **TAIL_PARAMETERS,
    }

    def components(self, p: Parameters) -> NormalComponents:
        return NormalComponents(p, p["component_scale"])

    def sample(self, p: Parameters, keys: Array, count: int) -> Array:
        return self.components(p).proportional_draws(keys, count)


FAMILY = DressedNormal()
