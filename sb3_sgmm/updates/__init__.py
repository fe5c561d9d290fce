"""One update of the mixture, two ways: fused numba kernels, and torch with geoopt."""

from sb3_sgmm.model._optim import MixtureAdam
from sb3_sgmm.updates._autograd import TorchStepper
from sb3_sgmm.updates._base import Stepper
from sb3_sgmm.updates._fused import FusedStepper, PackableQFunction
from sb3_sgmm.updates.kernels._compiler import CAN_COMPILE


def make_stepper(backend: str, online: PackableQFunction, target: PackableQFunction, optimizer: MixtureAdam) -> Stepper:
    """The stepper that ``backend`` names. "auto" is the fused one wherever it can serve."""
    extractor, device = online.features_extractor, online.mixture.means.device
    obstacle = ""
    if not CAN_COMPILE:
        obstacle = "NUMBA_DISABLE_JIT is set"
    elif device.type != "cpu":
        obstacle = f"it runs on the CPU only, and the model is on {device}"
    elif extractor is not None and any(parameter.requires_grad for parameter in extractor.parameters()):
        obstacle = f"it has no gradient for the trainable features extractor {type(extractor).__name__}"
    if backend == "numba" and obstacle:
        raise ValueError(f"backend='numba' cannot serve: {obstacle}. Use backend='auto' or 'torch'.")
    return (TorchStepper if backend == "torch" or obstacle else FusedStepper)(online, target, optimizer)
