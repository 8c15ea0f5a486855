"""The parts of tensorflow-compression that we use, for where it does not install.

They have TFC's names, and take only the arguments that this package gives them.
"""

from tfc_inference.tf_runtime.tfc_standin.layers import *  # noqa: F403
from tfc_inference.tf_runtime.tfc_standin.range_coder import *  # noqa: F403
