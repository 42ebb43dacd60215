"""Models that leave PyTorch's eager mode: ONNX, `torch.export`, `torch.fx` and `torch.compile`."""

import cases
import differentiable
import numpy as np
import oracle
import pytest

import mpiproj
from mpiproj import CappedSimplex, L1Ball, Simplex

torch = differentiable.need("torch")
ours = differentiable.need("mpiproj.torch")

PLAIN = {
    "simplex": Simplex,
    "ball": L1Ball,
    "at most": lambda radius: Simplex(radius, at_most=True),
}


class Layer(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, d, other):
        return self.function(d, other)


def needs_version(version):
    return pytest.mark.skipif(torch.__version__ < version, reason=f"needs PyTorch {version}")


def in_onnxruntime(function, d, other, dynamo):
    """The function as a model whose batch size is free. `other` has a value for each row of d."""
    runtime = differentiable.need("onnxruntime")
    if dynamo:
        batch = torch.export.Dim("batch")
        free = {"dynamic_shapes": ({0: batch}, {0: batch})}
    else:
        free = {"dynamic_axes": {"d": [0], "other": [0]}}
    arguments = torch.tensor(d), torch.tensor(other)
    torch.onnx.export(
        Layer(function).eval(), arguments, "x.onnx", input_names=["d", "other"], dynamo=dynamo, **free
    )
    assert {node.domain for node in differentiable.need("onnx").load("x.onnx").graph.node} == {""}
    session = runtime.InferenceSession("x.onnx")
    return lambda d, other: session.run(None, {"d": d, "other": other})[0]


EXPORTERS = pytest.mark.parametrize("dynamo", [False, pytest.param(True, marks=needs_version("2.7"))])


@EXPORTERS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", PLAIN)
def test_plain_sets_in_onnxruntime(name, dtype, dynamo):
    def project(d, radii):
        return ours.project(d, PLAIN[name](radii), dim=1)

    run = in_onnxruntime(project, np.ones((2, 41), dtype), np.ones(2, dtype), dynamo)
    for seed, input_name in enumerate(cases.INPUTS):
        d, _ = cases.case(input_name, "simplex", 41, 1, dtype, seed)
        radii = np.array([0, 1e-3, 1, 30, 1e4], dtype)
        for v, radius in zip(run(np.tile(d, (5, 1)), radii), radii, strict=True):
            oracle.assert_accurate(v, d, PLAIN[name](float(radius)))

    d = differentiable.spoiled(np.random.default_rng(0).standard_normal((1, 41))).astype(dtype)
    for radius in (0, 2):
        radii = np.full(len(d), radius, dtype)
        np.testing.assert_allclose(run(d, radii), project(torch.tensor(d), torch.tensor(radii)), atol=1e-6)
    assert np.isnan(run(d[:1], np.array([-1], dtype))).all()


@EXPORTERS
def test_the_layer_and_the_loss_in_onnxruntime(dynamo):
    def loss(x, target):
        return ours.sparsemax_loss(3 * ours.Sparsemax(dim=1)(x), target, reduction="none")

    random = np.random.default_rng(0)
    x = random.standard_normal((7, 5, 3), np.float32)
    target = random.choice([0, 4, -100], (7, 3))
    run = in_onnxruntime(loss, x[:2], target[:2], dynamo)
    np.testing.assert_allclose(run(x, target), loss(torch.tensor(x), torch.tensor(target)), atol=1e-6)
    assert np.isnan(run(x, np.full_like(target, -1))).all()


def test_a_million_entries_in_onnxruntime():
    n = 10**6
    random = np.random.default_rng(0)
    one_leader = np.zeros(n)
    one_leader[0] = 0.9
    rows = [one_leader, one_leader + random.uniform(0, 0.2 / n, n), random.dirichlet(np.full(n, 0.01))]
    d = np.array([*rows, np.full(n, 1 / n)], np.float32)
    radii = np.ones(len(d), np.float32)
    run = in_onnxruntime(lambda d, r: ours.project(d, Simplex(r), dim=1), d, radii, dynamo=False)
    errors = np.abs(run(d, radii) - mpiproj.project(d.astype(float), axis=1)).sum(axis=1)
    assert errors.max() < 1e-6


@EXPORTERS
def test_onnx_refuses_another_set(dynamo):
    def capped(d, caps):
        return ours.project(d, CappedSimplex(upper=caps), dim=1)

    with pytest.raises(
        Exception, match=r"only a simplex or a ball without weights|No ONNX function.*mpiproj"
    ):
        in_onnxruntime(capped, np.ones((2, 3)), np.ones((2, 3)), dynamo)


@needs_version("2.7")
@pytest.mark.parametrize("name", PLAIN)
def test_an_exported_plain_set_has_standard_operators_and_the_same_gradients(name):
    def values_and_gradients(layer):
        v = layer(d, radii)
        return v, *torch.autograd.grad(v.nan_to_num().pow(3).sum(), (d, radii))

    d = torch.tensor(differentiable.spoiled(differentiable.inputs()[0]), requires_grad=True)
    radii = torch.tensor([1.5, 0.0, 9, 1, 1, 1, 1], dtype=d.dtype, requires_grad=True)
    layer = Layer(lambda d, radii: ours.project(d, PLAIN[name](radii), dim=1))
    exported = torch.export.export(layer, (d, radii)).module()
    assert "ops.mpiproj" not in exported.code
    torch.testing.assert_close(values_and_gradients(exported), values_and_gradients(layer), equal_nan=True)


@needs_version("2.7")
def test_an_exported_radius_may_follow_a_free_length():
    layer = Layer(lambda d, _: ours.project(d, Simplex(d.shape[-1] / 4), dim=-1))
    free = ({1: torch.export.Dim("length")}, None)
    exported = torch.export.export(
        layer, (torch.ones(2, 8), None), dynamic_shapes=free, strict=False
    ).module()
    assert exported(torch.ones(2, 12), None).tolist() == [[0.25] * 12] * 2


def test_fx_keeps_each_call_whole():
    def model(x, target):
        hidden = ours.project(ours.sparsemax(x, dim=0), L1Ball(x.abs().sum(1) / 9, weights=2.0), dim=1)
        constant = ours.project(torch.ones(4), Simplex(x.abs().sum()))
        return ours.sparsemax_loss(hidden * constant, target, reduction="none", ignore_index=1)

    traced = torch.fx.symbolic_trace(Layer(model))
    x = torch.randn(3, 4, generator=torch.Generator().manual_seed(0))
    assert torch.equal(traced(x, torch.arange(3)), model(x, torch.arange(3)))
    assert torch.equal(torch.fx.symbolic_trace(torch.nn.Sequential(ours.Sparsemax()))(x), ours.sparsemax(x))


@needs_version("2.7")
@pytest.mark.parametrize(
    "make", [Simplex, L1Ball, lambda value: CappedSimplex(upper=value)], ids=["simplex", "ball", "cap"]
)
def test_a_schedule_of_floats_is_compiled_twice_at_most(make):
    torch.compiler.reset()
    d = torch.tensor(differentiable.inputs()[0], requires_grad=True)
    compiled = torch.compile(
        lambda d, value: ours.project(d, make(value), dim=1), fullgraph=True, backend="aot_eager"
    )
    with torch._dynamo.config.patch(recompile_limit=2):
        for value in np.geomspace(3, 0.2, 12).tolist():
            right = mpiproj.project(d.detach(), make(value), axis=1)
            np.testing.assert_allclose(compiled(d, value).detach(), right, atol=1e-14)


@needs_version("2.8")
def test_the_operator_is_kept_out_of_cuda_graphs():
    assert torch.Tag.cudagraph_unsafe in torch.ops.mpiproj.project.default.tags
