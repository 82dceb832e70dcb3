"""Four of the workloads in jaxonomy. Each run compiles anew, as it does for a new diagram."""

import logging
from itertools import pairwise

import jax.numpy as jnp
import jaxonomy
import workloads as w
from jaxonomy import library as b

logging.getLogger("jaxonomy").setLevel(logging.WARNING)


def run(end, wires, watched, **options):
    """A wire is a source, a target, and the number of the target's input if that is not 0."""
    builder = jaxonomy.DiagramBuilder()
    for block in {id(block): block for wire in wires for block in wire[:2]}.values():
        builder.add(block)
    for source, target, *port in wires:
        builder.connect(source.output_ports[0], target.input_ports[sum(port)])
    diagram = builder.build()
    settings = jaxonomy.SimulatorOptions(rtol=w.RTOL, atol=w.ATOL, **options)
    result = jaxonomy.simulate(diagram, diagram.create_context(), (0.0, end), options=settings)
    return float(jnp.squeeze(watched.output_ports[0].eval(result.context)))


def pid(end: float) -> float:
    r, e, limit = (
        b.Constant(1.0),
        b.Adder(2, operators="+-"),
        b.Saturate(upper_limit=2.0, lower_limit=-2.0),
    )
    control, plant = b.PID(4.0, 0.1, 1.0, 20.0), b.TransferFunction([1], [1, 1, 1])
    return run(end, [*pairwise([r, e, control, limit, plant]), (plant, e, 1)], plant)


def vanderpol(end: float) -> float:
    a = b.ReduceBlock(2, lambda u: 1000 * (1 - u[0] ** 2) * u[1] - u[0])
    v, x = b.Integrator(0.0), b.Integrator(2.0)
    return run(end, [*pairwise([a, v, x, a]), (v, a, 1)], x, ode_solver_method="bdf")


def discrete(end: float) -> float:
    r, e, v, s = b.Sine(frequency=7.0), b.Adder(2, operators="+-"), b.Adder(2), b.Adder(2)
    u = b.FeedthroughBlock(lambda v: jnp.clip(v, -0.8, 0.8))
    z, y, back = b.UnitDelay(0.001, 0.0), b.UnitDelay(0.001, 0.0), b.Gain(0.9)
    wires = [*pairwise([r, e, b.Gain(0.05), v, u, b.Gain(0.1), s, y, back])]
    # Its outputs at the very end are those from before the last tick.
    return run(end + 5e-4, [*wires, (u, z), (z, v, 1), (back, s, 1), (y, e, 1)], y)


def lags(end: float) -> float:
    chain = [b.Constant(1.0), *(b.TransferFunction([1], [0.25, 1]) for _ in range(200))]
    return run(end, list(pairwise(chain)), chain[-1])
