"""Product kernels, and a kernel that follows another's lengthscales."""

from gpytorch_het.kernels.linked import LinkedKernel
from gpytorch_het.kernels.product import ProductKernel

__all__ = ["LinkedKernel", "ProductKernel"]
