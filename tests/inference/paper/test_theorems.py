"""The paper's statements, on random systems of low intrinsic dimension."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from support.low_order import low_order

import ctrlsim as cs
from ctrlsim.inference.data.informativity import find_gain
from ctrlsim.inference.paper.excitation import Excitation
from ctrlsim.inference.paper.reprojection import reproject
from ctrlsim.inference.paper.triplet import Triplet
from ctrlsim.inference.protocol.session import Sample, Session

systems = st.builds(
    low_order,
    st.integers(0, 10**6),
    order=st.integers(1, 5),
    inputs=st.integers(1, 3),
    dt=st.sampled_from([0.0, 1.0]),
)
some = settings(max_examples=20)


def states(system, samples):
    return system.V @ np.random.default_rng(1).standard_normal((system.V.shape[1], samples))


def answers(plant, X, U):
    return np.column_stack([plant(x, u) for x, u in zip(X.T, U.T, strict=True)])


def projected(system, X, U, Y):
    return find_gain(system.V.T @ X, U, system.V.T @ Y, system.dt)


def reprojected(system, K):
    """Return the finding of Algorithm 3 over the system's own subspace, and its queries."""
    plant = system.plant(curvature=1.0)
    session = Session(plant.x_ss, plant.u_ss, plant.dt, plant.weights, np.random.default_rng(0))
    session.K, data = K, Triplet(session)
    for v in system.V.T:
        data.extend(sample := Sample(v, plant.u_ss, v), 1e-8)
        data.add(sample)
    ones = np.ones(plant.n_inputs)
    steps = reproject(data, Excitation(session, 1e-8, 1e-8 * ones, ones), "riccati")
    try:
        (request,) = next(steps)
        while True:
            (request,) = steps.send([Sample(request.x, request.u, plant(request.x, request.u))])
    except StopIteration as end:
        return end.value, plant.queries


@some
@given(systems)
def test_proposition_1_the_gain_stabilises_every_system_that_fits(system):
    r, p = system.V.shape[1], system.B.shape[1]
    rng = np.random.default_rng(2)
    X, U = states(system, r + 1), rng.standard_normal((p, r + 1))
    Y = system.A @ X + system.B @ U
    K, data = projected(system, X, U, Y).K, np.vstack([system.V.T @ X, U])
    unseen = np.eye(r + p) - data @ np.linalg.pinv(data)
    other = system.V.T @ Y @ np.linalg.pinv(data) + 10 * rng.standard_normal((r, r + p)) @ unseen
    poles = np.linalg.eigvals(other[:, :r] - other[:, r:] @ K)
    assert np.abs(poles).max() < 1 if system.dt else poles.real.max() < 0


@some
@given(systems)
def test_proposition_2_a_gain_for_the_projected_data_stabilises_the_plant(system):
    samples = system.V.shape[1] + system.B.shape[1]
    X = states(system, samples)
    U = np.random.default_rng(2).standard_normal((system.B.shape[1], samples))
    result = cs.infer(X, U, system.A @ X + system.B @ U, dt=system.dt)
    assert (result.informative, result.dimension) == (True, system.V.shape[1])
    assert system.is_stabilised_by(result.K)


@some
@given(systems, st.integers(0, 20))
def test_lemma_1_without_input_only_a_stable_plant_gives_informative_data(system, more):
    X = states(system, system.V.shape[1] + more)
    U = np.zeros((system.B.shape[1], X.shape[1]))
    assert projected(system, X, U, system.A @ X).informative is False
    stable = system.A - system.B @ system.lqr()
    assert projected(system, X, U, stable @ X).informative is True


@some
@given(systems)
def test_lemma_2_a_stabilising_feedback_makes_the_fewest_samples_informative(system):
    X, K = states(system, system.V.shape[1]), system.lqr()
    finding = projected(system, X, -K @ X, (system.A - system.B @ K) @ X)
    assert np.allclose(finding.K @ system.V.T, K)


@some
@given(systems)
def test_theorem_1_the_same_holds_near_a_nonlinear_steady_state(system):
    X, K = 1e-8 * states(system, system.V.shape[1]), system.lqr()
    finding = projected(system, X, -K @ X, answers(system.plant(curvature=1.0), X, -K @ X))
    assert system.is_stabilised_by(finding.K @ system.V.T)


@some
@given(systems)
def test_corollary_1_ici_needs_no_more_samples_than_identification(system):
    samples = system.V.shape[1] + system.B.shape[1]
    design = cs.stabilize(system.plant(), "ici", verify=False, samples=samples, stop=0)
    assert design.samples <= samples
    assert system.is_stabilised_by(design.K)


@some
@given(systems, st.integers(1, 5))
def test_theorem_2_a_gain_that_stabilises_a_projection_makes_its_data_informative(system, j):
    V = system.V[:, :j]
    A, B = V.T @ system.A @ V, V.T @ system.B
    K = type(system)(A, B, np.eye(len(A)), system.dt).lqr() @ V.T
    X = 1e-8 * V @ np.random.default_rng(1).standard_normal(A.shape)
    Y = answers(system.plant(curvature=1.0), X, -K @ X)
    finding = find_gain(V.T @ X, -K @ X, V.T @ Y, system.dt)
    assert finding.informative is True
    if V.shape == system.V.shape:
        assert system.is_stabilised_by(finding.K @ V.T)


@some
@given(systems)
def test_theorem_3_reprojection_under_a_stabilising_gain_ends_after_r_queries(system):
    finding, queries = reprojected(system, system.lqr())
    assert queries == system.V.shape[1]
    assert system.is_stabilised_by(finding.K)


@some
@given(systems)
def test_reprojection_under_a_useless_gain_goes_on_with_random_inputs(system):
    finding, queries = reprojected(system, np.zeros(system.B.T.shape))
    assert system.V.shape[1] < queries <= system.V.shape[1] + system.B.shape[1]
    assert system.is_stabilised_by(finding.K)
