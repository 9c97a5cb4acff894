"""The sampled engine on the CUDA kernels, which are compiled for each problem at run time."""

from torch_qpronto.engines.cuda.stepper import CudaStepper, check_supported

__all__ = ["CudaStepper", "check_supported"]
