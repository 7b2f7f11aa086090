"""The accelerator's path, forced on the CPU."""

import functools
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from helpers import X, python, replicates

import dgpfco_jax as dgp
from dgpfco_jax import gp
from dgpfco_jax._base import devices
from dgpfco_jax._base.compiling import Program
from dgpfco_jax.fitting import batch, conditional
from dgpfco_jax.fitting.curve import CurveFit
from dgpfco_jax.sampling import runner
from dgpfco_jax.sampling.programs import NoiseBand, Sampler, Shape
from dgpfco_jax.sampling.schedule import Budget

SAMPLER = Sampler("dgp", "guided", dgp.Priors(), Budget(4, 400, 1000), 0)
RUNS = dict(zip("abcde", replicates(5)[..., ::4], strict=True))


def test_launching_ahead_changes_no_draw(batch, monkeypatch):
    usual = runner.Pace.of
    monkeypatch.setattr(runner.Pace, "of", lambda *args: usual(*args)._replace(ahead=1))
    ahead = dgp.fit(X, dict(zip("abc", replicates(3), strict=True)))
    np.testing.assert_array_equal(ahead.mean, batch.mean)
    assert ahead.diagnostics.equals(batch.diagnostics)


def test_an_error_in_the_summaries_ends_a_fit_that_launches_ahead(batch, monkeypatch):
    def broken(*_):
        raise MemoryError("no room")

    usual = runner.Pace.of
    monkeypatch.setattr(runner.Pace, "of", lambda *args: usual(*args)._replace(ahead=1))
    monkeypatch.setattr(CurveFit, "summarised", broken)
    with pytest.raises(MemoryError, match="no room"):
        dgp.fit(X, replicates(3))


@pytest.mark.parametrize(
    ("solver", "accelerated", "expected"),
    [
        ("auto", False, gp.sequential),
        ("auto", True, gp.parallel),
        ("sequential", True, gp.sequential),
        ("parallel", False, gp.parallel),
        ("dense", True, gp.dense),
    ],
)
def test_the_solver_follows_the_device_unless_it_is_named(
    monkeypatch, solver, accelerated, expected
):
    def stop(job, *_, **__):
        raise StopIteration(gp.solver_for(job.example.noise), job.pace.ahead)

    monkeypatch.setattr(gp, "on_accelerator", lambda: accelerated)
    monkeypatch.setattr(batch.runner, "run", stop)
    with pytest.raises(StopIteration) as stopped:
        dgp.fit(X[::4], RUNS, solver=solver, noise_sd=0.1)
    assert stopped.value.args == (expected, expected is not gp.sequential)


def test_the_sequential_solver_on_an_accelerator_is_batched_and_kept(batch, monkeypatch):
    monkeypatch.setattr(runner, "on_accelerator", lambda: True)
    found = runner.Pace.of(Shape(351, NoiseBand(0, 351, 3)), 117, SAMPLER, None)
    assert (found.slots, found.is_batched) == (117, True)

    def stop(processes, _derivative):
        raise StopIteration(gp.solver_for(processes.problems[0].noise))

    monkeypatch.setattr(gp, "on_accelerator", lambda: True)
    monkeypatch.setattr(conditional.Processes, "moments", stop)
    for solver, expected in (("sequential", gp.sequential), ("auto", gp.parallel)):
        result = dgp.Result(batch.fits, True, {**batch.settings, "solver": solver}, None, (), {})
        with pytest.raises(StopIteration) as stopped:
            result.fits["a"].summarise(X, 0.9)
        assert stopped.value.args == (expected,)


@pytest.mark.parametrize(("solver", "usual"), [("sequential", 4), ("parallel", 1)])
def test_chunk_size_is_a_limit_that_a_few_curves_do_not_fill(monkeypatch, solver, usual):
    monkeypatch.setattr(runner, "cores", lambda: 2)
    monkeypatch.setattr(runner.sequential, "VECTORISED", True)
    shape = Shape(351, NoiseBand(0, 351, 3), solver)
    cases = [(2, 100), (40, 100), (400, 100), (40, 1)]
    slots = [runner.Pace.of(shape, curves, SAMPLER, most).slots for curves, most in cases]
    assert slots == [usual, 20, 100, 1]


def test_where_the_fused_solver_cannot_be_compiled_the_fit_says_so_once(monkeypatch):
    def stop(job, *_, **__):
        raise StopIteration(gp.solver_for(job.example.noise))

    monkeypatch.setattr(batch.runner, "run", stop)
    with (
        jax.default_device(jax.devices("cpu")[0]),
        pytest.warns(dgp.FitWarning, match="'fused' cannot be used.*not be compiled") as warned,
        pytest.raises(StopIteration) as stopped,
    ):
        dgp.fit(X[::4], RUNS, solver="fused")
    assert stopped.value.args == (gp.parallel,)
    assert [warning.filename for warning in warned] == [__file__]


@pytest.mark.parametrize(
    ("kind", "capability", "states", "expected"),
    [
        ("NVIDIA H100 80GB HBM3", "9.0", 3, True),
        ("NVIDIA B200", "10.0", 0, True),
        ("NVIDIA H100 80GB HBM3", "9.0", 6, False),
        ("NVIDIA A100-SXM4-40GB", "8.0", 3, False),
        ("AMD Instinct MI300X", "gfx942", 3, False),
    ],
)
def test_the_fused_solver_is_preferred_only_where_jax_supports_it(
    monkeypatch, kind, capability, states, expected
):
    card = SimpleNamespace(platform="gpu", device_kind=kind, compute_capability=capability)
    monkeypatch.setattr(jax, "__version_info__", (0, 11, 2))
    assert gp.fused.is_faster(states, card) is expected
    monkeypatch.setattr(jax, "__version_info__", (0, 10, 2))
    assert not gp.fused.is_faster(states, card)


def own(x, noise, y=None, *, priors=None, mean=0.0):
    dgp.dgp_fco(x, noise, y, priors=priors, mean=mean)


@pytest.mark.parametrize(("model", "expected"), [("dgp", gp.fused), (own, gp.parallel)])
def test_auto_takes_the_fused_solver_for_the_built_in_models(monkeypatch, model, expected):
    def stop(_curves, shape, *_):
        raise StopIteration(gp.SOLVERS[shape.solver])

    monkeypatch.setattr(gp, "on_accelerator", lambda: True)
    monkeypatch.setattr(gp.fused, "is_faster", lambda *_: True)
    monkeypatch.setattr(gp.fused, "fault", lambda *_: None)
    monkeypatch.setattr(sys.modules["dgpfco_jax.fitting.fit"], "_for_shape", lambda one, *_: one)
    monkeypatch.setattr(sys.modules["dgpfco_jax.fitting.fit"], "fit_curves", stop)
    with pytest.raises(StopIteration) as stopped:
        dgp.fit(X[::4], RUNS, model=model, noise_sd=0.1)
    assert stopped.value.args == (expected,)


def test_an_error_before_the_guides_are_traced_ends_the_fit(monkeypatch):
    """The threads that compile wait for that trace."""

    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(runner.Job, "take", fail)
    monkeypatch.setattr(runner.Job, "compile_advance", lambda _: None)
    monkeypatch.setattr(batch, "moments_of_many", lambda *_: [])
    with pytest.raises(MemoryError):
        dgp.fit(X[::4], RUNS, model="gp", solver="parallel", noise_sd=0.1)


@pytest.mark.parametrize("task", ["train", "calibrate", "predict"])
def test_small_steps_leave_an_accelerator_unless_it_is_named(monkeypatch, batch, task):
    def stop(*_, **__):
        raise KeyError(jax.config.jax_default_device)

    design = np.linspace(0.0, 1.0, 8)[:, None]
    train = functools.partial(dgp.Emulator.fit, design, np.sin(design + X), progress=False)
    work = {"train": train, "predict": lambda: batch.predict([0.123])}
    if task == "calibrate":
        work[task] = functools.partial(dgp.calibrate, train(), np.sin(0.5 + X), sd=0.1)
        monkeypatch.setattr(sys.modules["dgpfco_jax.calibration.calibrate"], "run_chains", stop)
    monkeypatch.setattr(Program, "__call__", stop)
    monkeypatch.setattr(devices, "on_accelerator", lambda: True)
    for named, expected in ((None, jax.devices("cpu")[0]), ("cpu", "cpu")):
        with jax.default_device(named), pytest.raises(KeyError) as stopped:
            work[task]()
        assert stopped.value.args == (expected,)


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [pytest.param("parallel", marks=pytest.mark.exhaustive), "fused"]
)
def test_it_fits_to_the_same_posterior_as_the_cpus_path(monkeypatch, fused_on_cpu, solver):
    """One worker has three slots, so that batches are refilled and padded."""
    usual = dgp.fit(X[::4], RUNS, solver="sequential")
    monkeypatch.setattr(runner, "cores", lambda: 1)
    forced = dgp.fit(X[::4], RUNS, solver=solver, chunk_size=3)
    assert forced.settings["solver"] == solver
    assert forced.converged
    assert forced.fits["a"].model == "dgp"
    assert len(forced.fits["a"].data.noises) > 1
    assert np.abs((forced.mean - usual.mean) / usual.sd).max() < 0.1
    np.testing.assert_allclose(forced.sd, usual.sd, rtol=0.05)
    # `predict` sums up the same draws with the sequential solver, one curve at a time.
    again = forced.predict(X[::4])
    np.testing.assert_allclose([forced.mean, forced.upper], [again.mean, again.upper], atol=1e-7)


@pytest.mark.slow
def test_all_work_goes_to_the_default_device():
    code = """
import jax, numpy as np
import dgpfco_jax as dgp
from dgpfco_jax._base.compiling import Program
used, call = set(), Program.__call__
def noting(self, *arguments):
    out = call(self, *arguments)
    used.update(device.id for leaf in jax.tree.leaves(out) for device in leaf.devices())
    return out
Program.__call__ = noting
x, random = np.linspace(0, 1, 10), np.random.default_rng(0)
runs = np.sin(4 * x) + random.normal(0, 0.1, (5, 6, 10))
with jax.default_device(jax.devices()[2]):
    result = dgp.fit(x, runs, model="gp", progress=False)
    result.predict([0.5])
    emulator = dgp.Emulator.fit(random.random((5, 1)), result.mean, progress=False)
    used.update(device.id for device in emulator(jax.numpy.array([0.5])).devices())
print(sorted(used))
"""
    assert python(code, JAX_NUM_CPU_DEVICES="3", JAX_PLATFORMS="cpu").split()[-1] == "[2]"
