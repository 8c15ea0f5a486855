"""The parts of tensorflow-compression that we use, for where it does not install.

They have TFC's names, and take only the arguments that this package gives them.
"""

from tfc_inference.tf_runtime.tfc_standin.decoder import (
    create_range_decoder,
    entropy_decode_finalize,
    entropy_decode_index,
)
from tfc_inference.tf_runtime.tfc_standin.densities import (
    DeepFactorized,
    NoisyDeepFactorized,
    NoisyNormal,
)
from tfc_inference.tf_runtime.tfc_standin.encoder import (
    create_range_encoder,
    entropy_encode_finalize,
    entropy_encode_index,
)
from tfc_inference.tf_runtime.tfc_standin.layers import (
    GDN,
    GDNParameter,
    RDFTParameter,
    SignalConv2D,
)
from tfc_inference.tf_runtime.tfc_standin.surrogates import (
    lower_bound,
    round_st,
    soft_round,
    upper_bound,
)
from tfc_inference.tf_runtime.tfc_standin.tables import pmf_to_quantized_cdf

__all__ = [
    "GDN",
    "DeepFactorized",
    "GDNParameter",
    "NoisyDeepFactorized",
    "NoisyNormal",
    "RDFTParameter",
    "SignalConv2D",
    "create_range_decoder",
    "create_range_encoder",
    "entropy_decode_finalize",
    "entropy_decode_index",
    "entropy_encode_finalize",
    "entropy_encode_index",
    "lower_bound",
    "pmf_to_quantized_cdf",
    "round_st",
    "soft_round",
    "upper_bound",
]
