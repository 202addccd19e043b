import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from gpytorch_het import LinkedKernel, ProductKernel
from gpytorch_het.kernels.frozen import GeneralForm, ProductForm, freeze
from gpytorch_het.kernels.warp import KNOTS, InputWarp, WarpedKernel
from tests.helpers import KERNELS, close, correlation, points, tensor


@pytest.mark.parametrize("columns", [1, 3, 20])
@pytest.mark.parametrize("name", KERNELS)
def test_product_kernel_values(name, columns):
    kernel = ProductKernel(name, ard_num_dims=columns).double()
    kernel.lengthscale = lengthscale = 5 + 10 * torch.rand(columns).double()
    first, second = 10 * torch.rand(2, 6, columns).double()
    expected = correlation(name, first, second, lengthscale)
    close(kernel(first, second).to_dense(), expected, 1e-12)
    close(kernel(first, second, diag=True), expected.diagonal(), 1e-12)


@pytest.mark.parametrize("name", KERNELS)
def test_gradients_with_batches_and_coincident_points(name):
    kernel = ProductKernel(name).double()
    second = torch.rand(4, 2).double()
    first = torch.cat([second[:1].expand(3, 1, 2), torch.rand(3, 2, 2).double()], dim=1)
    assert torch.autograd.gradcheck(
        kernel.forward, (first.requires_grad_(), second.requires_grad_())
    )


@pytest.mark.parametrize("name", KERNELS)
def test_many_far_columns_do_not_overflow(name):
    x = 1e200 * torch.rand(3, 200).double()
    close(ProductKernel(name)(x).to_dense(), torch.eye(3), atol=1e-30)


def test_linked_kernel_follows_its_source_without_owning_it():
    source = ScaleKernel(MaternKernel(ard_num_dims=2)).double()
    linked, expected = LinkedKernel(source), MaternKernel(ard_num_dims=2).double()
    source.base_kernel.lengthscale = tensor([20, 0.2])
    expected.lengthscale = tensor([20, 0.2]) * linked.ratio.detach()
    close(linked(points(5)).to_dense(), expected(points(5)).to_dense())
    assert [name for name, _ in linked.named_parameters()] == ["raw_ratio"]
    with pytest.raises(ValueError, match="not stationary"):
        LinkedKernel(LinearKernel())


def bent_warp(seed=0, size=1.0):
    warp = InputWarp(tensor([-3, 100]), tensor([5, 0.5]))
    random = torch.Generator().manual_seed(seed)
    warp.bends.data = size * torch.randn(warp.bends.shape, generator=random).double()
    return warp


@pytest.mark.parametrize(
    ("build", "form"),
    [
        (lambda: ScaleKernel(RBFKernel(ard_num_dims=2)), ProductForm),
        (
            lambda: WarpedKernel(ScaleKernel(LinkedKernel(ProductKernel())), bent_warp()),
            ProductForm,
        ),
        (lambda: ScaleKernel(RBFKernel(active_dims=[1])), GeneralForm),
        (lambda: ScaleKernel(LinkedKernel(MaternKernel())), GeneralForm),
    ],
)
def test_a_snapshot_equals_its_kernel_and_stays_put(build, form):
    kernel = build().double()
    x = tensor([-3, 100]) + torch.rand(3, 4, 2)
    frozen, expected = freeze(kernel), kernel(x, x[0]).to_dense().detach()
    diagonal = kernel(x, diag=True).detach()
    for parameter in kernel.parameters():
        parameter.data += 1
    assert type(frozen) is form
    close(frozen(x, x[0]), expected)
    close(frozen.diagonal(x), diagonal)


@given(st.integers(0, 1000), st.floats(0, 2))
def test_warp_is_increasing_and_keeps_its_box(seed, size):
    warp = bent_warp(seed, size)
    x = warp.lower + warp.width * torch.linspace(-5, 6, 1101).double()[:, None]
    assert (warp(x).diff(dim=0) > 0).all()
    corners = torch.stack([warp.lower, warp.lower + warp.width])
    close(warp(corners), corners)


def test_warp_starts_as_the_identity_and_is_smooth_at_knots_and_beyond():
    x = tensor([-3, 100]) + tensor([5, 0.5]) * tensor([-4, *KNOTS, 7])[:, None]
    close(bent_warp(size=0)(x), x)
    assert torch.autograd.gradcheck(bent_warp(), x.requires_grad_())
