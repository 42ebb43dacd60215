import functools

import cases
import differentiable
import numpy as np
import oracle
import pytest
from differentiable import SETS

import mpiproj
from mpiproj import InputError, L1Ball, Simplex

torch, ours = differentiable.need("torch"), differentiable.need("mpiproj.torch")


@pytest.fixture(params=["kernels", "arrays"])
def solver(request, monkeypatch):
    """The second is what any device but the CPU gets."""
    if request.param == "arrays":
        monkeypatch.setattr(ours.operators, "on_kernels", lambda tensor: False)


def tensors():
    return tuple(torch.tensor(each, requires_grad=True) for each in differentiable.inputs())


def function_of(name):
    return lambda d, *parameters: ours.project(d, SETS[name](*parameters), dim=1)


def assert_close(got, right):
    for a, b in zip(got, right, strict=True):
        np.testing.assert_allclose(a.detach(), torch.as_tensor(b).detach(), atol=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize(
    "set_name", [name for name in cases.SETS | cases.CAPPED_SETS if "parity" not in name]
)
def test_values_meet_the_accuracy(set_name, dtype, solver):
    for seed, input_name in enumerate(cases.INPUTS | cases.CRUEL_INPUTS):
        d, onto = cases.case(input_name, set_name, 41, [1, 30, 1e-3][seed % 3], dtype, seed)
        onto = differentiable.as_stored(onto, dtype)
        oracle.assert_accurate(ours.project(torch.from_numpy(d), onto).numpy(), d, onto)


def test_large_centres_and_tight_bounds(solver):
    def solve(d, onto):
        return ours.project(torch.from_numpy(d), onto).numpy()

    differentiable.assert_a_large_centre_costs_the_radius_nothing(solve)
    differentiable.assert_only_rounding_may_part_the_bounds_from_the_radius(solve)


def test_a_million_nearly_feasible_entries(solver):
    d = differentiable.nearly_feasible()
    oracle.assert_accurate_long(ours.sparsemax(torch.from_numpy(d)).numpy(), d, 1.0)


@pytest.mark.parametrize("name", SETS)
def test_derivatives_of_both_orders_and_modes(name, solver):
    checks = {"check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(function_of(name), tensors(), check_forward_ad=True, **checks)
    assert torch.autograd.gradgradcheck(function_of(name), tensors(), check_fwd_over_rev=True, **checks)


@pytest.mark.parametrize("name", SETS)
def test_transforms(name):
    function, arrays, everything = function_of(name), tensors(), tuple(range(6))
    right = differentiable.by_differences(SETS[name], differentiable.inputs())
    assert_close(torch.func.jacrev(function, everything)(*arrays), right)
    assert_close(torch.func.jacfwd(function, everything)(*arrays), right)
    assert_close(torch.autograd.functional.jacobian(function, arrays), right)

    def loss(d, w):
        return function(d, arrays[1], w, *arrays[3:]).pow(3).sum()

    hessians = (
        torch.func.hessian(loss, (0, 1))(arrays[0], arrays[2]),
        torch.autograd.functional.hessian(loss, arrays[:3:2]),
    )
    assert_close(*(sum(each, ()) for each in hessians))
    for k in (0, 1, 2):
        batch = [torch.stack([each, 2 * each], -1) if j == k else each for j, each in enumerate(arrays)]
        doubled = [2 * each if j == k else each for j, each in enumerate(arrays)]
        mapped = torch.vmap(function, tuple(-1 if j == k else None for j in everything))(*batch)
        assert_close(mapped, [function(*arrays), function(*doubled)])


@pytest.mark.parametrize("name", ["sparsemax", "ball in a box"])
def test_compile_and_export(name):
    class Layer(torch.nn.Module):
        def forward(self, *arrays):
            return function_of(name)(*arrays)

    def values_and_gradients(function):
        v = function(*(arrays := tensors()))
        return v, *torch.autograd.grad(v.pow(3).sum(), arrays, materialize_grads=True)

    exported = torch.export.export(Layer(), tensors()).module()
    for function in (torch.compile(Layer(), fullgraph=True, backend="aot_eager"), exported):
        assert_close(values_and_gradients(function), values_and_gradients(Layer()))


@pytest.mark.parametrize("weighted", [False, True])
def test_bad_rows_leave_the_others_unharmed(weighted, solver):
    def run(d):
        d, w = torch.tensor(d, requires_grad=True), tensors()[2]
        v = ours.project(d, Simplex(weights=w if weighted else None), dim=-1)
        return v, *torch.autograd.grad(v.pow(3).sum(), (d, w), materialize_grads=True)

    d = differentiable.spoiled(differentiable.inputs()[0])
    (v, gradient, of_weights), right = run(d), run(np.maximum(d[:4], -1e9))
    assert_close((v[:4], gradient[:4], of_weights), right)
    assert (v[4:].isnan().all(), gradient[4:].any()) == (True, False)


@pytest.mark.parametrize("dim", [None, 0, (2, 0)])
def test_types_and_dimensions(dim, solver):
    d = (
        torch.from_numpy(np.random.default_rng(0).standard_normal((4, 3, 5)))
        .to(torch.bfloat16)
        .permute(2, 1, 0)
    )
    w = torch.linspace(1, 2, 60).reshape(d.shape)
    v, right = ours.project(d, L1Ball(weights=w), dim=dim), mpiproj.project(d, L1Ball(weights=w), axis=dim)
    torch.testing.assert_close(v, torch.from_numpy(right).to(torch.bfloat16))
    assert v.is_contiguous()
    assert ours.sparsemax(torch.empty(0, 3)).shape == (0, 3)
    assert ours.sparsemax(torch.tensor([1, 0])).tolist() == [1.0, 0.0]


def test_empty_vectors_and_a_number(solver):
    empty = torch.ones(4, 0, requires_grad=True)
    assert torch.autograd.grad(ours.sparsemax(empty).sum(), empty)[0].shape == (4, 0)
    assert ours.sparsemax(empty, dim=0).shape == (4, 0)
    assert [ours.sparsemax(torch.tensor(3.0), dim).tolist() for dim in (0, -1, None)] == [1, 1, 1]
    assert ours.sparsemax_loss(torch.ones(0, 3), torch.ones(0, dtype=int), reduction="sum") == 0


def test_minus_infinity_where_the_cap_is_0(solver):
    def values_and_gradient(d, upper):
        d = torch.tensor(d, requires_grad=True)
        v = ours.project(d, mpiproj.CappedSimplex(upper=upper), dim=1)
        return v.detach(), *torch.autograd.grad(v[:, 0].sum(), d)

    differentiable.assert_minus_infinity_is_0_under_a_cap_of_0(values_and_gradient)


@pytest.mark.parametrize("length", [5, 40_000])
@pytest.mark.parametrize("shape", [(), (1,), (3,), (2, 1), (2, 3)])
def test_a_tensor_radius_broadcasts_and_gathers_its_gradient(shape, length):
    random = torch.Generator().manual_seed(0)
    d = torch.randn(2, length, 3, generator=random)
    radius = (1 + torch.rand(shape, generator=random, dtype=torch.float64)).requires_grad_()
    v = ours.project(d, Simplex(radius), dim=1)
    right = mpiproj.project(d, Simplex(radius.detach().expand(2, 3).numpy()), axis=1)
    np.testing.assert_allclose(v.detach(), right, atol=1e-6)
    # Each vector sums to its radius.
    np.testing.assert_allclose(torch.autograd.grad(v.sum(), radius)[0], 6 / radius.numel())


def test_another_device_keeps_its_tensors():
    assert ours.project(torch.empty(2, 3, device="meta"), L1Ball(center=0.5), dim=0).device.type == "meta"


def test_threads_change_no_bit(monkeypatch):
    d, found = torch.randn(600, 1000, generator=torch.Generator().manual_seed(0), requires_grad=True), []
    for threads in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda threads=threads: threads)
        found.append((v := ours.sparsemax(d), torch.autograd.grad(v, d, d.detach())[0]))
    assert all(map(torch.equal, *found))


@pytest.mark.parametrize("reduction", ["mean", "sum", "none"])
def test_the_loss_is_that_of_entmax(reduction, solver):
    x = torch.randn(4, 7, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x[0, 5:], target = -torch.inf, torch.arange(12).reshape(4, 3) % 5
    rows, kept = x.requires_grad_().movedim(1, -1).reshape(12, 7), (target != 2).ravel()
    right = differentiable.need("entmax").sparsemax_loss(rows.clamp(min=-1e4), target.ravel()) * kept
    right = {"mean": right.sum() / kept.sum(), "sum": right.sum(), "none": right.reshape(4, 3)}[reduction]
    loss = ours.sparsemax_loss(x, target, reduction=reduction, ignore_index=2)
    assert_close(*([each, torch.autograd.grad(each.sum(), x)[0]] for each in (loss, right)))


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_batch_of_ignored_targets_has_no_gradient(solver):
    x = torch.ones(2, 3, requires_grad=True)
    loss = ours.sparsemax_loss(x, torch.tensor([-100, -100]))
    assert torch.autograd.grad(loss, x)[0].tolist() == [[0, 0, 0]] * 2


def test_the_loss_of_narrow_targets_far_scores_and_bad_rows(solver):
    assert ours.sparsemax_loss(torch.zeros(1, 200), torch.tensor([156], dtype=torch.uint8)) == pytest.approx(
        0.4975
    )
    x = torch.tensor([[-1e6, 0, 0.3], [torch.nan, 0, 0], [-torch.inf] * 3], requires_grad=True)
    losses = ours.sparsemax_loss(x, torch.zeros(3, dtype=int), reduction="none")
    assert losses.isnan().tolist() == [False, True, True]
    np.testing.assert_allclose(
        torch.autograd.grad(losses.sum(), x)[0], [[-1, 0.35, 0.65], [0] * 3, [0] * 3], atol=1e-6
    )
    loss = functools.partial(ours.sparsemax_loss, target=torch.tensor([0, -100, 2]), reduction="none")
    assert torch.autograd.gradcheck(loss, tensors()[:1], check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(loss, tensors()[:1], check_fwd_over_rev=True)
    with torch.autocast("cpu"):
        assert (
            ours.sparsemax_loss(torch.ones(2, 2) @ torch.ones(2, 2), torch.arange(2)).dtype == torch.float32
        )


def test_the_non_negative_orthant(solver):
    d = torch.tensor([[2.0, -1.0, 0.5], [-1.0, -2.0, -3.0]], requires_grad=True)
    v = ours.project(d, mpiproj.NonNegative(), dim=1)
    v.sum().backward()
    assert v.tolist() == [[2, 0, 0.5], [0, 0, 0]]
    assert d.grad.tolist() == [[1, 0, 1], [0, 0, 0]]


def test_bad_calls():
    d = torch.ones(2, 3, requires_grad=True)
    for call, message in [
        (lambda: mpiproj.project(d), "use mpiproj.torch"),
        (lambda: ours.project(d, mpiproj.ParityPolytope()), "must be a Simplex"),
        (lambda: ours.project(d, Simplex(-1)), "negative"),
        (lambda: ours.project(d, Simplex(torch.tensor([1.0, -1.0])), dim=1), "negative"),
        (lambda: ours.project(d, Simplex(torch.ones(3)), dim=1), "radius has shape"),
        (lambda: ours.project(d, Simplex("own")), "radius must be a number or an array"),
        (lambda: ours.project(d, Simplex(weights=torch.ones(2)), dim=1), "weights has shape"),
        (lambda: ours.project(d * 1j), "real"),
        (lambda: ours.sparsemax_loss(torch.ones(2, 0), torch.arange(2)), "no classes"),
        (lambda: ours.sparsemax(d, 2), "not an axis"),
        (lambda: ours.sparsemax_loss(d, torch.ones(3, dtype=int)), "target"),
        (lambda: ours.sparsemax_loss(d, [0, 1]), "target must be a tensor"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
