"""Solve with batches of square matrices. A singular one spoils its own solution alone."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_qpronto.linalg.real import identity

# After `torch.set_num_threads`, torch's batched LU on MKL silently returns wrong factors from
# about 150 rows on. QR does not.
LARGEST_LU = 128


@dataclass(frozen=True)
class Square:
    """The LU or QR factors of matrices (..., n, n)."""

    factors: Tensor
    pivots: Tensor  # of LU; or the scales of QR's reflections

    @classmethod
    def of(cls, matrices: Tensor) -> Square:
        if matrices.shape[-1] > LARGEST_LU and matrices.is_cpu and torch.get_num_threads() > 1:
            return cls(*torch.geqrf(matrices))
        return cls(*torch.linalg.lu_factor_ex(matrices)[:2])

    def solve(self, columns: Tensor) -> Tensor:
        if self.pivots.dtype == torch.int32:
            return torch.linalg.lu_solve(self.factors, self.pivots, columns)
        turned = torch.ormqr(self.factors, self.pivots, columns, transpose=True)
        return torch.linalg.solve_triangular(self.factors, turned, upper=True)

    def inverse(self) -> Tensor:
        return self.solve(identity(self.factors.shape[-1], self.factors).expand_as(self.factors))

    def determinant_signs(self) -> Tensor:
        """For real matrices: each exchange of rows, or reflection, flips one."""
        rows = torch.arange(1, self.pivots.shape[-1] + 1, device=self.pivots.device)
        flips = self.pivots != (rows if self.pivots.dtype == torch.int32 else 0)
        return (self.factors.diagonal(dim1=-2, dim2=-1).sign() * (1 - 2 * flips)).prod(-1)
