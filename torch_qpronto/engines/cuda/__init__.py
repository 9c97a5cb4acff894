"""The sampled engine on the CUDA kernels, which are compiled for each problem at run time."""

from torch_qpronto.engines.cuda.engine import CudaEngine
from torch_qpronto.engines.cuda.stepper import check_supported

__all__ = ["CudaEngine", "check_supported"]
