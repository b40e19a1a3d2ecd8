import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.tensor.elemwise import Elemwise

from mortzoo.inference.compiler import foreign
from mortzoo.inference.compiler.gradient import gradient_program
from mortzoo.inference.compiler.tape_layout import Program
from mortzoo.kernels.tape import FORMULAS
from mortzoo.models.core.evaluation import numpy_function
from tests.support import numerical_gradient


@pytest.fixture(params=["compiled", "no compiler"], autouse=True)
def back_end(request):
    with pytensor.config.change_flags(**({"cxx": ""} if request.param == "no compiler" else {})):
        yield


def run(program, point):
    program.x[:] = point
    program.run()
    return program.outputs


def test_every_formula_matches_pytensor():
    x = pt.tensor(shape=(12,))
    operands = [x, x[::-1], x[3] + 2]
    outputs = []
    for name, formula in FORMULAS.items():
        op = next(op for op in [*vars(ps).values(), *vars(ps.math).values()] if type(op).__name__ == name)
        given = [operand > 0 for operand in operands] if name in ("AND", "OR", "Invert") else operands
        outputs.append(Elemwise(op)(*given[: formula.arity]))
    point = np.array([-800, -30.5, -2.5, -0.3, 0, 1e-9, 0.7, 3, 40, 800, np.inf, np.nan])
    with np.errstate(all="ignore"):
        expected = numpy_function([x], outputs)(point)
    for name, got, wanted in zip(
        FORMULAS, run(Program(x, outputs, {x: np.ones(12)}), point), expected, strict=True
    ):
        # Digamma has a pole at zero and at each negative integer.
        kept = (point != np.floor(point)) | (point > 0) if name == "Psi" else slice(None)
        np.testing.assert_allclose(got[kept], wanted[kept], rtol=1e-13, atol=1e-300, err_msg=name)


GRAPHS = {
    "broadcasting": lambda x: pt.exp(x[:3, None] * x[3:7] + x[8]).sum(),
    "axes": lambda x: (
        (x.reshape((2, 3, 2)).sum(axis=(0, 2)) ** 3).sum() + x.reshape((3, 4)).T.max(axis=1).sum()
    ),
    "repeated indices": lambda x: pt.sqr(x[[0, 0, 5, 11]] - x[np.array([[1], [1]])]).sum(),
    "running sums": lambda x: pt.tanh(pt.cumsum(x.reshape((3, 4)), axis=0)).sum() + pt.cumsum(x)[7],
    "joins": lambda x: (pt.stack([pt.concatenate([[1.5], x[:2]]), x[4:7]]) ** 2 * [1, 2, 3]).sum(),
    "assignments": lambda x: (x[:4][1].set(x[9] * x[8])[[0, 0, 2]].inc(x[5:8]) ** 2).sum(),
    "powers": lambda x: sum(((1 + x**2) ** power).sum() for power in (2, 0.5, -0.5, -1, -2, 1.7)),
    "a guarded branch": lambda x: pt.switch(x > 0, pt.sqrt(x), x**2).sum(),
    "a guarded branch, deeper": lambda x: pt.switch(x > 0, 1 - pt.exp(-(pt.log(x) ** 2)), x).sum(),
    "matrices": lambda x: pt.linalg.cholesky(pt.outer(x[:3], x[:3]) + np.eye(3))[2, 1] + pt.sin(x) @ x,
    "stacks of products": lambda x: pt.sqr(x.reshape((2, 3, 2)) @ x[:6].reshape((2, 3))).sum(),
    "triangular solves": lambda x: sum(
        pt.sqr(pt.linalg.solve_triangular(x[:9].reshape((3, 3)) + 4 * np.eye(3), right, lower=lower)).sum()
        for lower, right in ((True, x[9:]), (False, x[6:].reshape((3, 2))))
    ),
    "products along an axis": lambda x: x.reshape((3, 4)).prod(axis=1).sum() + x[:2].prod(),
    "a sum of many terms": lambda x: pt.add(*(pt.sin(n * x[n % 12]) for n in range(40))),
    "ops the tape lacks": lambda x: (
        pt.linalg.det(pt.outer(x[:3], x[3:6]) + np.eye(3)) + pt.arctan2(x[7], x[8])
    ),
    "an index that varies": lambda x: pt.sqr(x[pt.argmax(x)]),
    "softmax": lambda x: pt.special.log_softmax(x.reshape((3, 4)), axis=1)[1, 2] + pt.logsumexp(x),
    "a constant": lambda x: 0 * x[0] + x.shape[0] * 0.3,
}


@pytest.mark.parametrize("name", GRAPHS)
def test_values_and_gradients(name):
    x = pt.tensor(shape=(12,))
    expression = GRAPHS[name](x)
    plain = numpy_function([x], [expression])
    example, point = np.random.default_rng(1).normal(size=(2, 12))
    value, gradient = run(gradient_program(expression, x, example), point)
    with np.errstate(invalid="ignore"):
        assert value == pytest.approx(plain(point)[0], rel=1e-12)
        np.testing.assert_allclose(
            gradient, numerical_gradient(lambda p: plain(p)[0], point), rtol=1e-6, atol=1e-7
        )


def test_graphs_that_differ_only_in_constants_keep_their_own():
    programs = []
    for scale in (3.0, 7.0, 1.0):
        x = pt.tensor(shape=(2,))
        programs.append(gradient_program((scale * x**2).sum(), x, np.ones(2)))
    assert [run(program, [1, 2])[1].tolist() for program in programs] == [[6, 12], [14, 28], [2, 4]]


def test_what_the_tape_lacks_does_not_run_through_python(monkeypatch):
    x = pt.tensor(shape=(12,))
    program = gradient_program(GRAPHS["ops the tape lacks"](x), x, np.ones(12))
    monkeypatch.setattr(foreign, "perform", lambda *given: pytest.fail("an Op ran through Python"))
    point = np.arange(12) / 10
    assert run(program, point)[0] == pytest.approx(1 + point[:3] @ point[3:6] + np.arctan2(0.7, 0.8))
